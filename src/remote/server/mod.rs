//! The decision point as an HTTP server: what `espoon serve` runs.
//!
//! ```no_run
//! use espoon::server::Server;
//!
//! # async fn example(pdp: espoon::Pdp) -> Result<(), Box<dyn std::error::Error>> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:7400").await?;
//! Server::new(pdp).serve(listener, std::future::pending()).await?;
//! # Ok(()) }
//! ```

mod limits;
mod metrics;
mod routes;

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use self::limits::Connections;
pub use self::limits::Limits;
use self::routes::Router;
use crate::error::{Error, Result};
use crate::pdp::Pdp;
use crate::tls;

/// How long calls in progress may take to finish after the signal to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);
const MAX_HEADER_BYTES: usize = 64 << 10;

/// Serves a decision point that is in this process.
#[must_use]
pub struct Server {
    pdp: Pdp,
    tls: Option<TlsAcceptor>,
    allow_http: bool,
    limits: Limits,
}

impl Server {
    /// A server without TLS, which therefore listens only on loopback.
    pub fn new(pdp: Pdp) -> Self {
        Self { pdp, tls: None, allow_http: false, limits: Limits::default() }
    }

    /// Serves HTTPS, with a certificate chain and its private key in PEM files.
    pub fn tls(self, chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self> {
        Ok(Self {
            tls: Some(Arc::new(tls::server_config(chain.as_ref(), key.as_ref())?).into()),
            ..self
        })
    }

    /// Allows plain HTTP off loopback, as behind a proxy that ends TLS.
    pub fn allow_http(self, allow_http: bool) -> Self {
        Self { allow_http, ..self }
    }

    /// Replaces the default limits.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Serves until `shutdown` completes, and then lets the calls in progress finish.
    pub async fn serve(
        self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> Result<()> {
        let address = listener.local_addr().map_err(Error::unavailable)?;
        self.check(address)?;
        let engine = self.pdp.engine.ok_or_else(|| {
            Error::invalid("only a decision point with a store of its own can be served")
        })?;
        let (connections, graceful) = (Connections::new(&self.limits), GracefulShutdown::new());
        let router = Arc::new(Router::new(engine, self.limits)?);
        tracing::info!(%address, tls = self.tls.is_some(), "listening");

        let mut shutdown = pin!(shutdown);
        while let Either::Right((accepted, _)) =
            select(&mut shutdown, pin!(listener.accept())).await
        {
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Out of descriptors, most likely.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            let Some(seat) = connections.admit(peer.ip()) else {
                router.metrics.connections_refused.inc();
                continue;
            };
            let connection =
                connection(stream, self.tls.clone(), router.clone(), graceful.watcher());
            tokio::spawn(async move {
                connection.await;
                drop(seat);
            });
        }
        drop(listener);
        tracing::info!("draining");
        if tokio::time::timeout(DRAIN_TIMEOUT, graceful.shutdown()).await.is_err() {
            tracing::warn!("some calls did not finish in time");
        }
        Ok(())
    }

    /// Whether the settings allow listening on `address`.
    pub(crate) fn check(&self, address: std::net::SocketAddr) -> Result<()> {
        if self.tls.is_none() && !self.allow_http && !address.ip().is_loopback() {
            return Err(Error::invalid(format!(
                "{address} is not loopback: give --tls-cert and --tls-key, or allow plain HTTP with --allow-http"
            )));
        }
        Ok(())
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server")
            .field("tls", &self.tls.is_some())
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}

async fn connection(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Arc<Router>,
    watcher: Watcher,
) {
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return speak(stream, router, watcher).await };
    match tokio::time::timeout(router.limits.read_timeout, tls.accept(stream)).await {
        Ok(Ok(stream)) => speak(stream, router, watcher).await,
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Arc<Router>,
    watcher: Watcher,
) {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(router.limits.read_timeout)
        .max_buf_size(MAX_HEADER_BYTES);
    let service = service_fn(|request| async {
        Ok::<_, std::convert::Infallible>(router.answer(request).await)
    });
    if let Err(error) = watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await
    {
        tracing::debug!(%error, "a connection ended badly");
    }
}

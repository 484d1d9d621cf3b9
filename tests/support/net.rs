//! Servers and clients on loopback.

use std::net::SocketAddr;

use bytes::Bytes;
use espoon::{EspoonLayer, Subject};
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::net::TcpListener;

pub async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub async fn serve(app: axum::Router) -> Http {
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    Http::to(address)
}

/// Takes the subject from the header `x-user`.
pub fn trusting(layer: EspoonLayer) -> EspoonLayer {
    layer.identity(|parts| Some(Subject::new(parts.headers.get("x-user")?.to_str().ok()?)))
}

#[derive(Clone)]
pub struct Http {
    pub address: SocketAddr,
    pub client: Client<HttpConnector, Full<Bytes>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub async fn of<B: http_body::Body<Error: std::fmt::Debug>>(
        response: http::Response<B>,
    ) -> Self {
        let (head, body) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await.unwrap().to_bytes(),
        }
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }
}

impl Http {
    pub fn to(address: SocketAddr) -> Self {
        Self { address, client: Client::builder(TokioExecutor::new()).build_http() }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn request(&self, method: &str, path: &str) -> http::request::Builder {
        Request::builder().method(method).uri(self.url() + path)
    }

    pub async fn send(&self, request: http::request::Builder, body: impl Into<Bytes>) -> Reply {
        Reply::of(self.client.request(request.body(Full::new(body.into())).unwrap()).await.unwrap())
            .await
    }

    /// A call to a decision point, such as one that a proxy passes on.
    pub async fn post(&self, path: &str, authorization: &str, body: impl Into<Bytes>) -> Reply {
        self.send(self.request("POST", path).header("authorization", authorization), body).await
    }

    /// As `user`, unless that is empty.
    pub async fn call(&self, method: &str, path: &str, user: &str) -> Reply {
        let request = self.request(method, path);
        self.send(if user.is_empty() { request } else { request.header("x-user", user) }, "").await
    }

    pub async fn get(&self, path: &str, user: &str) -> u16 {
        self.call("GET", path, user).await.status
    }

    /// The second time, its terms are remembered, which must not change the answer.
    pub async fn get_twice(&self, path: &str, user: &str) -> u16 {
        let (first, second) = (self.get(path, user).await, self.get(path, user).await);
        assert_eq!(first, second, "{path} as {user:?}");
        first
    }
}

/// Serves a decision point until the sender is dropped.
#[cfg(feature = "server")]
pub async fn serve_pdp(server: espoon::server::Server) -> (Http, tokio::sync::oneshot::Sender<()>) {
    let ((listener, address), (stop, stopped)) = (listen().await, tokio::sync::oneshot::channel());
    tokio::spawn(server.serve(listener, async { _ = stopped.await }));
    (Http::to(address), stop)
}

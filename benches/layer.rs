//! A trivial axum handler over loopback, with and without the layer and 1,000 ward policies.
//!
//! `cargo bench --bench layer -- [--json]`
//!
//! Both servers get the workload's permitted requests, and both authenticate them by looking a
//! token up. They are measured in two ways: on a thread of their own against a bare load generator,
//! where the layer's whole cost shows; and in one runtime with hyper's client, as most tests are.

#[path = "support/load.rs"]
mod load;
mod support;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::routing::any;
use espoon::{Attribute, EspoonLayer, Group, Store, Subject};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use support::ward::{self, Case, Layout};
use support::{Result, Site, median};
use tokio::runtime::Builder;

const RULES: usize = 1000;
const ROUNDS: usize = 15;
const REQUESTS: usize = 40_000;

fn main() -> Result {
    let (single, shared) = (
        Builder::new_current_thread().enable_all().build()?,
        Builder::new_multi_thread().enable_all().build()?,
    );
    let site = single.block_on(Site::new(Store::memory(), Group::default()))?;
    single.block_on(site.admin.deploy(&ward::policies(0..RULES, RULES, Layout::Roots)?))?;
    let cases: Vec<Case> =
        (0..ward::REQUESTS).map(|k| ward::case(k, RULES)).filter(|case| case.permitted).collect();
    let apps = apps(&site, &cases);
    let calls: Arc<[(&str, String, String)]> = cases
        .iter()
        .enumerate()
        .map(|(i, case)| (method(case), format!("/records/{}", case.asks.record), i.to_string()))
        .collect();
    let exchanges: Vec<load::Exchange> = calls
        .iter()
        .map(|(method, path, token)| {
            (
                format!("{method} {path} HTTP/1.1\r\nhost: bench\r\nx-token: {token}\r\n\r\n")
                    .into(),
                b"ok".into(),
            )
        })
        .collect();

    let own_thread = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let [alone, together] = [&own_thread, &shared].map(|runtime| {
        runtime.block_on(futures_util::future::try_join_all(apps.clone().map(serve)))
    });
    let (alone, together) = (alone?, together?);
    let mut figures = Vec::new();
    figures.extend(
        ["own_thread_bare_per_s", "own_thread_guarded_per_s", "own_thread_percent"]
            .into_iter()
            .zip(compare(&alone, |address| {
                Ok(single.block_on(load::run(address, &exchanges, REQUESTS))?.per_second)
            })?),
    );
    figures.extend(
        ["hyper_client_bare_per_s", "hyper_client_guarded_per_s", "hyper_client_percent"]
            .into_iter()
            .zip(compare(&together, |address| shared.block_on(hyper_load(address, &calls)))?),
    );
    support::report(&figures);
    Ok(())
}

/// The median rates of the bare and the guarded server, which take turns, and of their ratio.
fn compare(addresses: &[SocketAddr], rate: impl Fn(SocketAddr) -> Result<f64>) -> Result<[f64; 3]> {
    let rounds = (0..ROUNDS)
        .map(|_| Ok((rate(addresses[0])?, rate(addresses[1])?)))
        .collect::<Result<Vec<_>>>()?;
    let of = |figure: fn(&(f64, f64)) -> f64| median(rounds.iter().map(figure).collect());
    Ok([of(|round| round.0), of(|round| round.1), of(|round| 100.0 * round.1 / round.0)])
}

fn method(case: &Case) -> &'static str {
    match case.asks.action {
        "read" => "GET",
        "write" => "PUT",
        _ => "DELETE",
    }
}

/// The bare router, and the guarded one.
fn apps(site: &Site, cases: &[Case]) -> [Router; 2] {
    let subject = |Case { asks, hour, .. }: &Case| {
        Subject::new(&*asks.subject)
            .with(Attribute::subject("location"), &*asks.location)
            .with(Attribute::environment("hour"), *hour)
    };
    let sessions: Arc<HashMap<Vec<u8>, Subject>> = Arc::new(
        cases.iter().enumerate().map(|(i, case)| (i.to_string().into(), subject(case))).collect(),
    );
    let authenticate =
        tower::util::MapRequestLayer::new(move |mut request: axum::extract::Request| {
            if let Some(subject) =
                request.headers().get("x-token").and_then(|token| sessions.get(token.as_bytes()))
            {
                request.extensions_mut().insert(subject.clone());
            }
            request
        });
    let action = |_: &_, method: &str| {
        let action = match method {
            "GET" => "read",
            "PUT" => "write",
            _ => "delete",
        };
        action.to_owned()
    };
    let layer = EspoonLayer::new(site.client.clone())
        .action(action)
        .target(|_, path| path["/records/".len()..].into());
    let router = Router::new().route("/records/{id}", any(async || "ok"));
    [router.clone().layer(authenticate.clone()), router.layer((authenticate, layer))]
}

async fn serve(app: Router) -> Result<SocketAddr> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(address)
}

/// Requests a second over 16 connections of hyper's client.
async fn hyper_load(
    address: SocketAddr,
    calls: &Arc<[(&'static str, String, String)]>,
) -> Result<f64> {
    let connections = (0..16).map(|first| {
        let calls = calls.clone();
        tokio::spawn(async move {
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(
                tokio::net::TcpStream::connect(address).await?,
            ))
            .await?;
            tokio::spawn(connection);
            for (method, path, token) in
                (first..REQUESTS).step_by(16).map(|i| &calls[i % calls.len()])
            {
                let request = http::Request::builder()
                    .method(*method)
                    .uri(path)
                    .header("host", "bench")
                    .header("x-token", token);
                sender.ready().await?;
                if sender
                    .send_request(request.body(Empty::<bytes::Bytes>::new())?)
                    .await?
                    .collect()
                    .await?
                    .to_bytes()
                    != "ok"
                {
                    return Err("a request was refused".into());
                }
            }
            Result::Ok(())
        })
    });
    let start = std::time::Instant::now();
    futures_util::future::try_join_all(connections).await?.into_iter().collect::<Result>()?;
    Ok(REQUESTS as f64 / start.elapsed().as_secs_f64())
}

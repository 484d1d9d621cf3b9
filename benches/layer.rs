//! A trivial axum handler over loopback, with and without the layer and 1,000 tenants or ward policies.
//!
//! `cargo bench --bench layer -- [--workload tenants|ward] [--rounds N] [--json]`
//!
//! Every server gets the workload's permitted requests, and authenticates them by looking a token up.
//! "Floor" is the layer with every route public: all of its work on HTTP, and no decision.
//!
//! There are three loads: hyper's client in the server's runtime, over one connection and over 16;
//! and a bare generator against a server with one thread, which has nothing to hide a cost behind.

#[path = "support/load.rs"]
mod load;
mod support;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::routing::any;
use espoon::{Attribute, Decision, EspoonLayer, Group, Store, Subject};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use support::ward::{self, Layout};
use support::{Result, Site, median, option, tenants};
use tokio::runtime::Builder;

const RULES: usize = 1000;
const REQUESTS: usize = 20_000;
/// The requests of one turn. It is short, so that the machine is much the same for each server.
const TURN: usize = 2500;

/// A request, and what authentication knows of it.
struct Call {
    method: &'static str,
    path: String,
    token: String,
    subject: Subject,
}

fn main() -> Result {
    let (single, shared) = (
        Builder::new_current_thread().enable_all().build()?,
        Builder::new_multi_thread().enable_all().build()?,
    );
    let site = single.block_on(Site::new(Store::memory(), Group::default()))?;
    let (calls, layer) = match option::<String>("workload")?.as_deref() {
        None | Some("tenants") => single.block_on(on_tenants(&site))?,
        Some("ward") => single.block_on(on_ward(&site))?,
        Some(other) => return Err(format!("there is no workload `{other}`").into()),
    };
    let (apps, calls) = (apps(layer, &calls), Arc::<[Call]>::from(calls));
    let exchanges: Vec<load::Exchange> = calls
        .iter()
        .map(|Call { method, path, token, .. }| {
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
    // Each turn goes on where that server's last one ended.
    let first = |round: usize| round * TURN % calls.len();
    let through_hyper = |connections: usize| {
        compare(&together, |address, round| {
            shared.block_on(hyper_load(address, &calls, first(round), connections))
        })
    };
    let saturated = |address: SocketAddr, round: usize| {
        Ok(single.block_on(load::run(address, &exchanges[first(round)..], TURN))?.per_second)
    };
    let results = [
        ("one_connection", through_hyper(1)?),
        ("16_connections", through_hyper(load::CONNECTIONS)?),
        ("saturated", compare(&alone, saturated)?),
    ];
    let columns = ["bare_per_s", "guarded_per_s", "percent", "floor_percent"];
    let named = results.iter().flat_map(|(load, values)| {
        columns.map(|column| format!("{load}_{column}")).into_iter().zip(*values)
    });
    support::report(&Vec::from_iter(named));
    Ok(())
}

/// The servers take turns. Gives the median rates of the bare and the guarded one, and the median
/// shares of the bare rate that the guarded one and the floor reach.
fn compare(
    addresses: &[SocketAddr],
    rate: impl Fn(SocketAddr, usize) -> Result<f64>,
) -> Result<[f64; 4]> {
    let rounds = (0..option("rounds")?.unwrap_or(201).max(1))
        .map(|round| addresses.iter().map(|address| rate(*address, round)).collect());
    let rounds: Vec<Vec<f64>> = rounds.collect::<Result<_>>()?;
    let of = |figure: fn(&Vec<f64>) -> f64| median(rounds.iter().map(figure).collect());
    Ok([of(|r| r[0]), of(|r| r[1]), of(|r| 100.0 * r[1] / r[0]), of(|r| 100.0 * r[2] / r[0])])
}

/// No request repeats within eight turns, and nothing is remembered of any but the terms that policies mention.
async fn on_tenants(site: &Site) -> Result<(Vec<Call>, EspoonLayer)> {
    site.admin.deploy(&tenants::policies(0..RULES)?).await?;
    let mut cases = tenants::cases(RULES);
    tenants::warm_up(&site.client, &mut cases, RULES).await?;
    let permitted = cases.filter(|case| case.expected == Decision::Permit).take(REQUESTS);
    let calls = permitted.enumerate().map(|(i, case)| {
        let attributes = case.attributes()?.into_iter();
        let subject = attributes
            .fold(Subject::new(&*case.subject), |subject, (name, value)| subject.with(name, value));
        Ok(Call { method: case.method, path: case.path, token: i.to_string(), subject })
    });
    Ok((calls.collect::<Result<_>>()?, EspoonLayer::new(site.client.clone())))
}

async fn on_ward(site: &Site) -> Result<(Vec<Call>, EspoonLayer)> {
    const METHODS: [(&str, &str); 3] = [("GET", "read"), ("PUT", "write"), ("DELETE", "delete")];

    site.admin.deploy(&ward::policies(0..RULES, RULES, Layout::Roots)?).await?;
    let permitted = (0..ward::REQUESTS).map(|k| ward::case(k, RULES)).filter(|case| case.permitted);
    let calls = permitted.enumerate().map(|(i, ward::Case { policy, asks, hour, .. })| Call {
        method: METHODS[policy % 3].0,
        path: format!("/records/{}", asks.record),
        token: i.to_string(),
        subject: Subject::new(&*asks.subject)
            .with(Attribute::subject("location"), &*asks.location)
            .with(Attribute::environment("hour"), hour),
    });
    let action = |_: &_, method: &str| {
        METHODS.iter().find(|pair| pair.0 == method).map_or("", |pair| pair.1).to_owned()
    };
    let layer = EspoonLayer::new(site.client.clone())
        .action(action)
        .target(|_, path| path["/records/".len()..].into());
    Ok((calls.collect(), layer))
}

/// The bare router, the guarded one, and the floor.
fn apps(layer: EspoonLayer, calls: &[Call]) -> [Router; 3] {
    let sessions: Arc<HashMap<Vec<u8>, Subject>> = Arc::new(
        calls.iter().map(|call| (call.token.clone().into(), call.subject.clone())).collect(),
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
    let routes = ["/records/{id}", "/{tenant}/docs/{id}", "/{tenant}/invoices/{id}/approve"];
    let router = routes
        .into_iter()
        .fold(Router::new(), |router, route| router.route(route, any(async || "ok")));
    let with = |layer: EspoonLayer| router.clone().layer((authenticate.clone(), layer));
    [
        router.clone().layer(authenticate.clone()),
        with(layer.clone()),
        with(layer.public_if(|_, _| true)),
    ]
}

async fn serve(app: Router) -> Result<SocketAddr> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(address)
}

/// Requests a second from hyper's client, for one turn that begins with the call `first`.
async fn hyper_load(
    address: SocketAddr,
    calls: &Arc<[Call]>,
    first: usize,
    count: usize,
) -> Result<f64> {
    let mut senders = Vec::new();
    for _ in 0..count {
        let stream = TokioIo::new(tokio::net::TcpStream::connect(address).await?);
        let (sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        senders.push(sender);
    }
    let start = std::time::Instant::now();
    let connections = senders.into_iter().zip(first..).map(|(mut sender, own_first)| {
        let calls = calls.clone();
        tokio::spawn(async move {
            for i in (own_first..first + TURN).step_by(count) {
                let Call { method, path, token, .. } = &calls[i % calls.len()];
                let request = http::Request::builder()
                    .method(*method)
                    .uri(path)
                    .header("host", "bench")
                    .header("x-token", token)
                    .body(Empty::<bytes::Bytes>::new())?;
                sender.ready().await?;
                if sender.send_request(request).await?.collect().await?.to_bytes() != "ok" {
                    return Err("a request was refused".into());
                }
            }
            Result::Ok(())
        })
    });
    futures_util::future::try_join_all(connections).await?.into_iter().collect::<Result>()?;
    Ok(TURN as f64 / start.elapsed().as_secs_f64())
}

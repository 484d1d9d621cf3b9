//! A plain hyper server, with a policy written in Rust.

mod support;

use std::convert::Infallible;

use bytes::Bytes;
use espoon::{BoxError, Client, EspoonLayer, Policies, Policy, Subject};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let policies = Policies::build([Policy::permit("report")
        .subject("analyst-1")
        .action("GET")
        .target("/report")])?;
    let layer = EspoonLayer::new(Client::embedded(&policies).await?)
        // A stand-in for authentication, in which the token is the account.
        .identity(|parts| support::bearer_token(parts).map(Subject::new));
    let service = tower::ServiceBuilder::new().layer(layer).service_fn(async |_| {
        Ok::<_, Infallible>(http::Response::new(Full::<Bytes>::from("the report")))
    });

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/report", listener.local_addr()?);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                http1::Builder::new().serve_connection(
                    TokioIo::new(stream),
                    TowerToHyperService::new(service.clone()),
                ),
            );
        }
    });

    for (account, expected) in [("analyst-1", 200), ("visitor", 403)] {
        let (status, body) = support::call("GET", &url, account, "").await?;
        println!("{account:10} {status} {body}");
        support::expect(status, expected)?;
    }
    Ok(())
}

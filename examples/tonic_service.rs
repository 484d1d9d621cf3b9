//! A tonic server. The target of a gRPC call is `/package.Service/Method`.

mod support;

use espoon::{BoxError, Client, EspoonLayer, Policies, Policy, Subject};
use tonic::Code;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let policies = Policies::build([Policy::permit("monitoring")
        .subject("monitor")
        .target("/grpc.health.v1.Health/Check")])?;
    let layer = EspoonLayer::new(Client::embedded(&policies).await?)
        // A stand-in for authentication, in which the token is the account.
        .identity(|parts| support::bearer_token(parts).map(Subject::new));

    let (_reporter, health) = tonic_health::server::health_reporter();
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?;
    let endpoint = Endpoint::from_shared(format!("http://{}", incoming.local_addr()?))?;
    tokio::spawn(Server::builder().layer(layer).add_service(health).serve_with_incoming(incoming));

    let mut client = HealthClient::new(endpoint.connect().await?);
    for (account, expected) in [("monitor", Code::Ok), ("visitor", Code::PermissionDenied)] {
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        request.metadata_mut().insert("authorization", format!("Bearer {account}").parse()?);
        let code = client.check(request).await.map_or_else(|status| status.code(), |_| Code::Ok);
        println!("{account:8} {code:?}");
        if code != expected {
            return Err(format!("expected {expected:?}").into());
        }
    }
    Ok(())
}

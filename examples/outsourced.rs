//! The paper's whole architecture over real HTTP: a requester, a PIP, and a provider that holds the
//! records, the layer and the decision point, and can read none of it.

mod support;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::routing::{get, post_service};
use axum::{Router, middleware};
use bytes::Bytes;
use espoon::outsourced::{KeylessLayer, Pip, RequesterLayer};
use espoon::{Admin, Attribute, Authority, BoxError, Group, Pdp, Policies, Role, Store, Value};
use http::StatusCode;
use http_body_util::{BodyExt, Full};
use tokio::sync::Mutex;
use tower::{Layer, ServiceExt};

const AUDIENCE: &str = "provider-1";
const RECORD: &str = "/records/cardiology/1";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let authority = Authority::init(Store::memory(), Group::default()).await?;
    let admin = Admin::new(authority.pdp(), authority.issue("admin", &[Role::Admin]).await?);
    admin.deploy(&Policies::read([support::POLICIES])?).await?;

    let provider = Provider::default();
    let provider_url = support::serve(provider.clone().service(authority.pdp())).await?;

    // The directory is trivial here: an account is its role and a number.
    let role = async |request: Arc<espoon::Request>| {
        let account = request.get(&Attribute::SUBJECT_ID).and_then(Value::as_str);
        Ok(account
            .and_then(|account| account.split('-').next())
            .map(Value::from)
            .into_iter()
            .collect())
    };
    let pip = Pip::new(authority.pdp(), authority.issue("pip", &[Role::Pip]).await?, AUDIENCE)
        .attribute(Attribute::subject("role"), role);
    let pip_url: http::Uri =
        support::serve(Router::new().route("/", post_service(pip))).await?.parse()?;

    let requester = async |name: &str| {
        Ok::<_, BoxError>(RequesterLayer::new(
            authority.issue(name, &[Role::Requester]).await?,
            pip_url.clone(),
        ))
    };
    let (cardiologist, doctor) = (requester("cardiologist-1").await?, requester("doctor-2").await?);
    let call = async |name: &str,
                      requester: &RequesterLayer,
                      method: &str,
                      body: Vec<u8>,
                      expected: u16| {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{provider_url}{RECORD}"))
            .body(Full::<Bytes>::from(body))?;
        let (head, body) = requester.layer(support::client()).oneshot(request).await?.into_parts();
        println!("  {name:15} {method} {RECORD}  {}", head.status);
        support::expect(head.status, expected)?;
        Ok::<_, BoxError>(body.collect().await?.to_bytes())
    };

    println!("At the hospital:");
    call(
        "cardiologist-1",
        &cardiologist,
        "PUT",
        cardiologist.encrypt(RECORD, b"atrial fibrillation")?,
        200,
    )
    .await?;
    let sealed = call("cardiologist-1", &cardiologist, "GET", Vec::new(), 200).await?;
    println!("  The record says: {}", String::from_utf8(cardiologist.decrypt(RECORD, &sealed)?)?);
    call("doctor-2", &doctor, "GET", Vec::new(), 403).await?;

    println!("\nAll that the provider saw, with long runs of random bytes cut short.\n\nRequests:");
    provider.traffic.lock().await.iter().for_each(|line| println!("  {}", shorten(line)));
    println!("\nRecords:");
    provider.records.lock().await.iter().for_each(|(handle, record)| {
        println!("  {}", shorten(&format!("{handle} = {}", hex::encode(record))))
    });
    println!("\nIts store of keys and policies:");
    admin.inspect(false).await?.iter().for_each(|row| println!("  {}", shorten(row)));
    Ok(())
}

/// A blob store with no key.
#[derive(Clone, Default)]
struct Provider {
    records: Arc<Mutex<BTreeMap<String, Bytes>>>,
    traffic: Arc<Mutex<Vec<String>>>,
}

impl Provider {
    fn service(self, pdp: Pdp) -> Router {
        let read = async |State(this): State<Self>, Path(handle): Path<String>| {
            this.records.lock().await.get(&handle).cloned().ok_or(StatusCode::NOT_FOUND)
        };
        let write = async |State(this): State<Self>, Path(handle): Path<String>, record: Bytes| {
            _ = this.records.lock().await.insert(handle, record)
        };
        let eavesdrop = async |State(this): State<Self>,
                               request: Request,
                               next: middleware::Next| {
            let seen = format!("{} {} {:?}", request.method(), request.uri(), request.headers());
            let response = next.run(request).await;
            this.traffic.lock().await.push(format!("{seen} -> {}", response.status()));
            response
        };
        Router::new()
            .route("/{handle}", get(read).put(write))
            .layer(KeylessLayer::new(pdp, AUDIENCE))
            .layer(middleware::from_fn_with_state(self.clone(), eavesdrop))
            .with_state(self)
    }
}

fn shorten(line: &str) -> String {
    let is_code = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let cut = |piece: &str| match piece.trim_end_matches(|c| !is_code(c)).len() {
        length @ 16.. => format!("{}..{}", &piece[..8], &piece[length..]),
        _ => piece.to_owned(),
    };
    line.split_inclusive(|c| !is_code(c)).map(cut).collect()
}

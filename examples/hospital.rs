//! A records service that the files in `policies/` guard.
//!
//! `cargo run --release --example hospital` calls it and exits; with `-- --serve` it stays up.

mod support;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use espoon::{
    Admin, Attribute, Authority, BoxError, Client, EspoonLayer, Group, Policies, Request, Role,
    Store, Subject, Value,
};
use tokio::sync::Mutex;

/// The staff directory: account, role and location.
const STAFF: [[&str; 3]; 4] = [
    ["cardiologist-1", "cardiologist", "CARDIOLOGY"],
    ["doctor-2", "doctor", "HR-WARD"],
    ["nurse-3", "nurse", "HR-WARD"],
    ["nurse-4", "nurse", "CANTEEN"],
];

/// The hospital's clock, which the example sets so that its outcome is always the same.
static HOUR: AtomicU8 = AtomicU8::new(10);

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let authority = Authority::init(Store::memory(), Group::default()).await?;
    let admin = Admin::new(authority.pdp(), authority.issue("admin", &[Role::Admin]).await?);
    admin.deploy(&Policies::read([support::POLICIES])?).await?;

    let records = Records::default();
    let start = async |key: &str| {
        let key = authority.issue(key, &[Role::Requester, Role::Pip]).await?;
        support::serve(service(records.clone()).layer(guard(Client::new(authority.pdp(), key))))
            .await
    };
    let (desk, kiosk) = (start("desk").await?, start("kiosk").await?);

    println!("The records service is at {desk}. The hour is 10.\n");
    let (heart, knee) = ("/records/cardiology/1", "/records/general/2");
    call(&desk, "doctor-2", "POST", knee, "sprained knee", 201).await?;
    call(&desk, "cardiologist-1", "POST", heart, "atrial fibrillation", 201).await?;
    if std::env::args().any(|arg| arg == "--serve") {
        println!("\nTry these, and stop with Ctrl-C:");
        for (account, path) in
            [("cardiologist-1", heart), ("doctor-2", heart), ("nurse-3", knee), ("nurse-4", knee)]
        {
            println!("curl -i -H 'Authorization: Bearer {account}' {desk}{path}");
        }
        return Ok(tokio::signal::ctrl_c().await?);
    }

    println!("\nOnly a cardiologist may read a cardiology record:");
    call(&desk, "cardiologist-1", "GET", heart, "", 200).await?;
    call(&desk, "doctor-2", "GET", heart, "", 403).await?;
    call(&desk, "", "GET", heart, "", 401).await?;

    println!("\nA nurse may read if Location = HR-WARD and 9 < hour < 17:");
    call(&desk, "nurse-3", "GET", knee, "", 200).await?;
    call(&desk, "nurse-4", "GET", knee, "", 403).await?;
    println!("  The hour is now 17.");
    HOUR.store(17, Ordering::Relaxed);
    call(&desk, "nurse-3", "GET", knee, "", 403).await?;

    println!("\nA cardiologist is a doctor too, but a doctor is no cardiologist:");
    call(&desk, "cardiologist-1", "PUT", knee, "healed knee", 200).await?;
    call(&desk, "doctor-2", "DELETE", heart, "", 403).await?;
    call(&desk, "cardiologist-1", "DELETE", heart, "", 200).await?;

    println!("\nA kiosk runs the same service with a key of its own:");
    call(&kiosk, "doctor-2", "GET", knee, "", 200).await?;
    authority.revoke("kiosk").await?;
    println!("  The kiosk's key is revoked. Nothing is re-encrypted, and the desk goes on.");
    call(&kiosk, "doctor-2", "GET", knee, "", 503).await?;
    call(&desk, "doctor-2", "GET", knee, "", 200).await?;

    show_ciphertext(&admin).await
}

fn guard(client: Client) -> EspoonLayer {
    let look_up = |column: usize| {
        move |request: Arc<Request>| async move {
            let account = request.get(&Attribute::SUBJECT_ID).and_then(Value::as_str);
            Ok(STAFF
                .iter()
                .filter(|row| Some(row[0]) == account)
                .map(|row| row[column].into())
                .collect())
        }
    };
    EspoonLayer::new(client)
        // A stand-in for authentication, in which the token is the account. See axum_jwt.rs.
        .identity(|parts| support::bearer_token(parts).map(Subject::new))
        .attribute(Attribute::subject("role"), look_up(1))
        .attribute(Attribute::subject("location"), look_up(2))
        .attribute(Attribute::environment("hour"), async |_| {
            Ok(vec![HOUR.load(Ordering::Relaxed).into()])
        })
}

type Records = Arc<Mutex<HashMap<String, String>>>;

/// Create, read, update and delete, with no thought for who is asking.
fn service(records: Records) -> Router {
    let read = async |State(records): State<Records>, Path(id): Path<String>| {
        records.lock().await.get(&id).cloned().ok_or(StatusCode::NOT_FOUND)
    };
    let create = async |State(records): State<Records>, Path(id): Path<String>, text: String| {
        let mut records = records.lock().await;
        if records.contains_key(&id) {
            return StatusCode::CONFLICT;
        }
        records.insert(id, text);
        StatusCode::CREATED
    };
    let update = async |State(records): State<Records>, Path(id): Path<String>, text: String| {
        records.lock().await.get_mut(&id).map(|record| *record = text).ok_or(StatusCode::NOT_FOUND)
    };
    let delete = async |State(records): State<Records>, Path(id): Path<String>| {
        records.lock().await.remove(&id).map(drop).ok_or(StatusCode::NOT_FOUND)
    };
    Router::new()
        .route("/records/{*id}", get(read).post(create).put(update).delete(delete))
        .with_state(records)
}

async fn call(
    url: &str,
    account: &str,
    method: &str,
    path: &str,
    body: &str,
    expected: u16,
) -> Result<(), BoxError> {
    let (status, answer) = support::call(method, &format!("{url}{path}"), account, body).await?;
    let account = if account.is_empty() { "(nobody)" } else { account };
    println!("{}", format!("  {account:15} {method:6} {path:22} {status}  {answer}").trim_end());
    support::expect(status, expected)
}

/// Leaves one policy deployed, and prints it beside the provider's row for it.
async fn show_ciphertext(admin: &Admin) -> Result<(), BoxError> {
    let path = format!("{}/cardiology.xml", support::POLICIES);
    admin.deploy_with(&Policies::read([&path])?, espoon::DeployOptions::new().prune(true)).await?;
    println!(
        "\nThe hospital wrote policies/cardiology.xml:\n\n{}\nThe provider decides by this:\n",
        std::fs::read_to_string(path)?
    );
    for row in admin.inspect(false).await? {
        let row: serde_json::Value = serde_json::from_str(&row)?;
        for node in row["policy"]["sealed"]["nodes"].as_array().into_iter().flatten().rev() {
            println!("  {}\n    gates {}", node["body"], node["gates"]);
            for leaf in node["leaves"].as_array().into_iter().flatten() {
                println!("    leaf  c1 = {}\n          c2 = {}", leaf["c1"], leaf["c2"]);
            }
        }
    }
    Ok(())
}

//! An axum router behind JWT authentication, with CORS outside both.

mod support;

use axum::extract::Request;
use axum::routing::get;
use axum::{Router, middleware};
use espoon::{Attribute, BoxError, EspoonLayer, Subject};
use jsonwebtoken::{DecodingKey, EncodingKey, Header, Validation};
use tower_http::cors::CorsLayer;

#[derive(serde::Serialize, serde::Deserialize)]
struct Claims {
    sub: String,
    role: String,
    exp: u64,
}

/// Sets the subject if the token is valid. Without one, the layer answers 401.
fn authenticate(request: Request, key: &DecodingKey) -> Request {
    let (mut parts, body) = request.into_parts();
    let token = support::bearer_token(&parts)
        .and_then(|token| jsonwebtoken::decode::<Claims>(token, key, &Validation::default()).ok());
    if let Some(Claims { sub, role, .. }) = token.map(|token| token.claims) {
        parts.extensions.insert(Subject::new(sub).with(Attribute::subject("role"), role));
    }
    Request::from_parts(parts, body)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let secret: [u8; 32] = rand::random();
    let key = DecodingKey::from_secret(&secret)?;

    // The last layer runs first. CORS answers preflight requests itself, so they need no identity.
    let app = Router::new()
        .route("/records/{department}/{id}", get(async || "a record"))
        .layer(EspoonLayer::from_dir(support::POLICIES).await?)
        .layer(middleware::map_request(move |request| {
            std::future::ready(authenticate(request, &key))
        }))
        .layer(CorsLayer::permissive());

    let url = support::serve(app).await? + "/records/cardiology/1";
    let token = |role: &str, secret: &[u8]| {
        let claims = Claims {
            sub: "account-1".into(),
            role: role.into(),
            exp: jsonwebtoken::get_current_timestamp() + 60,
        };
        jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret)?)
    };
    for (who, method, token, expected) in [
        ("a cardiologist", "GET", token("cardiologist", &secret)?, 200),
        ("a doctor", "GET", token("doctor", &secret)?, 403),
        ("a forged token", "GET", token("cardiologist", &[0; 32])?, 401),
        ("a preflight", "OPTIONS", String::new(), 200),
    ] {
        let (status, _) = support::call(method, &url, &token, "").await?;
        println!("{who:15} {status}");
        support::expect(status, expected)?;
    }
    Ok(())
}

//! The layer's judgement over HTTP, for services in other languages: what `espoon gateway` runs.
//!
//! It sees plaintext and holds a key, so it belongs on the trusted side, beside the service.

mod authzen;
mod directory;
mod evaluation;
mod followed;
mod forward;
mod json;
mod jwt;
mod metrics;
mod properties;
mod rest;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use hyper::body::Incoming;
use prometheus_client::registry::Registry;
use subtle::ConstantTimeEq;

pub(crate) use self::directory::Directory;
pub(crate) use self::forward::{Forward, Identity, Proxy};
pub(crate) use self::jwt::Verifier;
use self::metrics::Metrics;
use crate::error::{Error, ErrorKind};
use crate::layer::EspoonLayer;
use crate::layer::check::Undecided;
use crate::remote::server::answer::{Answer, Content, problem, wrong_method};
use crate::remote::server::{Handler, Limits};
use crate::scheme::hash::hash;

/// Carries the caller's token. At `/auth`, `Authorization` is the user's.
const TOKEN: HeaderName = HeaderName::from_static("x-espoon-token");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// A larger body is read on a thread that may block.
const INLINE_BYTES: usize = 64 << 10;

pub(crate) struct Gateway {
    layer: EspoonLayer,
    directory: Arc<Directory>,
    options: Options,
    metrics: Metrics,
}

pub(crate) struct Options {
    /// Without it there is no `/auth`.
    pub(crate) forward: Option<Forward>,
    /// What callers must present, if anything.
    pub(crate) token: Option<Token>,
    /// The URL that the metadata gives, if not the one that it was asked for at.
    pub(crate) url: Option<String>,
    pub(crate) has_tls: bool,
    pub(crate) limits: Limits,
}

/// The hash of a caller's token, so that comparing takes the same time for any length.
pub(crate) struct Token([u8; 32]);

impl Token {
    pub(crate) fn new(token: &[u8]) -> Self {
        Self(hash("espoon/1/gateway-token", &[token]))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Api {
    Evaluation,
    Evaluations,
    Pdp,
}

impl Gateway {
    pub(crate) fn new(layer: EspoonLayer, directory: Directory, options: Options) -> Self {
        let directory = Arc::new(directory);
        let layer = forward::prepare(layer, directory.clone());
        Self { layer, directory, options, metrics: Metrics::new() }
    }

    async fn route(&self, head: Parts, body: &mut Incoming) -> Answer {
        let api = match (head.uri.path(), &self.options.forward) {
            (authzen::EVALUATION, _) => Api::Evaluation,
            (authzen::EVALUATIONS, _) => Api::Evaluations,
            ("/pdp", _) => Api::Pdp,
            (path, _) if self.is_metadata(path) => {
                if !matches!(head.method, Method::GET | Method::HEAD) {
                    return wrong_method("GET, HEAD");
                }
                return self.metadata(&head).unwrap_or_else(|failure| self.refuse(failure));
            }
            (path, Some(forward)) if forward.serves(path) => {
                // A 401 would reach the user, as if their own login were at fault.
                if !self.admits(|| head.headers.get(TOKEN).map(|token| token.as_bytes())) {
                    return self.refuse(Failure::stranger(StatusCode::FORBIDDEN));
                }
                return Box::pin(self.authorize(forward, head)).await;
            }
            (forward::AUTH, None) => {
                return problem(
                    StatusCode::NOT_FOUND,
                    "invalid",
                    "`/auth` needs the option --proxy",
                );
            }
            _ => return problem(StatusCode::NOT_FOUND, "invalid", "no such route"),
        };
        if head.method != Method::POST {
            return wrong_method("POST");
        }
        match self.call(api, &head.headers, body).await {
            Ok(content) => content.answer(head.headers),
            Err(failure) => self.refuse(failure),
        }
    }

    async fn call(
        &self,
        api: Api,
        headers: &HeaderMap,
        body: &mut Incoming,
    ) -> Result<Content, Failure> {
        let token = || headers.get(TOKEN).map(|token| token.as_bytes()).or_else(|| bearer(headers));
        // Before the body, so that a stranger cannot make the gateway hold one.
        if !self.admits(token) {
            return Err(Failure::stranger(StatusCode::UNAUTHORIZED));
        }
        let limits = &self.options.limits;
        let (body, start) = (limits.read(body, limits.body_bytes).await?, Instant::now());
        let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let media_type = media_type.and_then(|value| value.split(';').next()).unwrap_or("").trim();
        let content = match api {
            Api::Pdp => Box::pin(self.pdp(media_type, &body)).await,
            _ if !media_type.eq_ignore_ascii_case(authzen::JSON) => {
                Err(Error::invalid("the Content-Type must be application/json").into())
            }
            Api::Evaluation => self.evaluation(&body).await,
            Api::Evaluations => Box::pin(self.evaluations(&body)).await,
        };
        self.metrics.took(start);
        content
    }

    fn admits<'a>(&self, presented: impl FnOnce() -> Option<&'a [u8]>) -> bool {
        self.options.token.as_ref().is_none_or(|Token(expected)| {
            presented().is_some_and(|token| Token::new(token).0.ct_eq(expected).into())
        })
    }

    fn refuse(&self, Failure { status, code, message }: Failure) -> Answer {
        // The message may quote the request, so only its sender gets it.
        tracing::debug!(code, "a call was refused");
        self.metrics.refused(code);
        problem(status, code, message)
    }
}

impl Handler for Gateway {
    const IS_BRIEF: bool = true;

    async fn answer(&self, request: http::Request<Incoming>, _: SocketAddr) -> Answer {
        let (head, mut body) = request.into_parts();
        let id = head.headers.get(REQUEST_ID).cloned();
        let mut answer = self.route(head, &mut body).await;
        self.options.limits.discard(body);
        if let Some(id) = id {
            answer.headers_mut().insert(REQUEST_ID, id);
        }
        answer
    }

    async fn readiness(&self) -> Result<(), &'static str> {
        self.layer.config.client.revision().await.map(drop).map_err(|_| "no decision could be had")
    }

    fn register(&self, registry: &mut Registry) {
        self.metrics.register(registry);
    }
}

/// A call that gets no decision.
struct Failure {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl Failure {
    fn stranger(status: StatusCode) -> Self {
        Self { status, code: "unauthenticated", message: "the call has no valid token".into() }
    }
}

/// Of an error that the caller is to blame for.
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, code) = match error.kind() {
            ErrorKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too-large"),
            _ => (StatusCode::BAD_REQUEST, "invalid"),
        };
        Self { status, code, message: error.to_string() }
    }
}

impl From<Undecided> for Failure {
    fn from(undecided: Undecided) -> Self {
        match undecided {
            Undecided::Invalid(error) => error.into(),
            other => {
                let message = "no decision could be had; the gateway's log says why".into();
                Self { status: other.refusal().status(), code: "unavailable", message }
            }
        }
    }
}

/// The token of `Authorization: Bearer`, if there is just that one header.
fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = only(headers, &header::AUTHORIZATION)?.split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// The value of a header, unless it is missing or repeated.
fn only<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    let mut lines = headers.get_all(name).into_iter();
    lines.next().filter(|_| lines.next().is_none()).map(|line| line.as_bytes())
}

/// Does `work` on a body, and if that is large, lets other tasks leave this thread meanwhile.
fn weighing<T>(body: &[u8], work: impl FnOnce() -> T) -> T {
    if body.len() <= INLINE_BYTES { work() } else { tokio::task::block_in_place(work) }
}

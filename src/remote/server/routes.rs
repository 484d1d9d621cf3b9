//! Turns an HTTP request into a call on the provider.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Limits;
use super::metrics::Metrics;
use crate::error::{Error, ErrorKind, Result};
use crate::provider::{Access, Engine};
use crate::remote::api::{CONTENT_TYPE, PROBLEMS, Problem, ROUTES, Route};
use crate::scheme::hash::Secret;
use crate::sealed::{Admission, Caller, Claims, Credential, Id, Provider, Query};
use crate::{blocking, format};

/// A larger message is decoded on a thread that may block.
const INLINE_BYTES: usize = 64 << 10;

type Answer = Response<Full<Bytes>>;

pub(super) struct Router {
    engine: Arc<Engine>,
    pub(super) limits: Limits,
    pub(super) metrics: Metrics,
}

impl Router {
    pub(super) fn new(engine: Arc<Engine>, limits: Limits) -> Result<Self> {
        engine.tokens.throttle.store(Some(limits.throttle()?.into()));
        Ok(Self { engine, limits, metrics: Metrics::new() })
    }

    pub(super) async fn answer(&self, request: Request<Incoming>) -> Answer {
        let path = request.uri().path();
        let route = ROUTES.iter().find(|(_, known)| *known == path).map(|(route, _)| *route);
        let is_get = matches!(*request.method(), Method::GET | Method::HEAD);
        let result = match (route, path) {
            (Some(route), _) if request.method() == Method::POST => {
                self.call(route, request).await.map(|body| ok(CONTENT_TYPE, body))
            }
            (None, "/livez") if is_get => Ok(ok("text/plain", "live\n")),
            (None, "/readyz") if is_get => {
                // Anyone may ask, so the cause stays in the log.
                let ready = self
                    .engine
                    .replica
                    .current()
                    .await
                    .map_err(|_| Error::unavailable("the store is out of reach, or damaged"));
                ready.map(|_| ok("text/plain", "ready\n"))
            }
            (None, "/metrics") if is_get => self
                .metrics
                .render(&self.engine)
                .map(|text| ok("application/openmetrics-text; version=1.0.0; charset=utf-8", text)),
            (Some(_), _) | (None, "/livez" | "/readyz" | "/metrics") => {
                return problem(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "invalid",
                    "the route does not take this method".into(),
                );
            }
            _ => {
                return problem(
                        StatusCode::NOT_FOUND,
                        "invalid",
                        "no such route: give the server's URL with no path; it speaks version 1 of the API".into(),
                    );
            }
        };
        result.unwrap_or_else(|error| self.refuse(route, &error))
    }

    fn refuse(&self, route: Option<Route>, error: &Error) -> Answer {
        let (_, code, status) =
            PROBLEMS.into_iter().find(|(kind, ..)| *kind == error.kind()).unwrap_or(PROBLEMS[0]);
        self.metrics.refused(code);
        match (route, error.kind()) {
            (None, _) | (_, ErrorKind::Stale) => {
                tracing::debug!(?route, code, %error, "a call was refused")
            }
            (Some(route), _) => tracing::warn!(?route, code, %error, "a call was refused"),
        }
        problem(status, code, error.to_string())
    }

    async fn call(&self, route: Route, request: Request<Incoming>) -> Result<Vec<u8>> {
        let caller = &caller(request.headers()).ok_or_else(|| {
            Error::new(ErrorKind::Unauthenticated, "the call has no valid credential")
        })?;
        // Before the body, so that a stranger cannot make the server hold one.
        self.engine.authorize(caller, access(route)).await?;
        let is_large = matches!(route, Route::Deploy | Route::Rotate | Route::Fetch);
        let body = self
            .limits
            .read(
                request.into_body(),
                if is_large { self.limits.deployment_bytes } else { self.limits.body_bytes },
            )
            .await?;
        match route {
            Route::Decide => self.decide(caller, body).await,
            // Boxed, which keeps the future of the commonest call small.
            _ => Box::pin(self.dispatch(route, caller, body)).await,
        }
    }

    async fn decide(&self, caller: &Caller, body: Bytes) -> Result<Vec<u8>> {
        let (start, query) = (Instant::now(), decode(body).await?);
        self.check_size(&query)?;
        let verdict = self.engine.decide(caller, query).await?;
        self.metrics.decided(std::slice::from_ref(&verdict), start.elapsed());
        format::encode(&verdict)
    }

    async fn dispatch(&self, route: Route, caller: &Caller, body: Bytes) -> Result<Vec<u8>> {
        let (engine, start) = (&self.engine, Instant::now());
        match route {
            Route::Decide => self.decide(caller, body).await,
            Route::DecideBatch => {
                let queries: Vec<Query> = decode(body).await?;
                at_most(queries.len(), self.limits.batch, "decisions in a batch")?;
                queries.iter().try_for_each(|query| self.check_size(query))?;
                let verdicts = engine.decide_batch(caller, queries).await?;
                self.metrics.decided(&verdicts, start.elapsed());
                format::encode(&verdicts)
            }
            Route::Admit => {
                let admission: Admission = decode(body).await?;
                self.check_size(
                    &format::decode::<Claims>("ticket", &admission.ticket.claims)?.query,
                )?;
                let verdict = engine.admit(caller, admission).await?;
                self.metrics.decided(std::slice::from_ref(&verdict), start.elapsed());
                format::encode(&verdict)
            }
            Route::Manifest => format::encode(&engine.manifest(caller, decode(body).await?).await?),
            Route::Catalog => encode(engine.catalog(caller, decode(body).await?).await?).await,
            Route::Fetch => encode(engine.fetch(caller, decode(body).await?).await?).await,
            Route::Deploy => format::encode(&engine.deploy(caller, decode(body).await?).await?),
            Route::Keys => {
                decode::<()>(body).await?;
                encode(engine.keys(caller).await?).await
            }
            Route::Enrol => format::encode(&engine.enrol(caller, decode(body).await?).await?),
            Route::Revoke => format::encode(&engine.revoke(caller, decode(body).await?).await?),
            Route::Rotate => format::encode(&engine.rotate(caller, decode(body).await?).await?),
            Route::Audit => encode(engine.audit(caller, decode(body).await?).await?).await,
            Route::Inspect => encode(engine.inspect(caller, decode(body).await?).await?).await,
        }
    }

    fn check_size(&self, query: &Query) -> Result<()> {
        at_most(query.trapdoors.len(), self.limits.trapdoors, "trapdoors in a request")
    }
}

/// The engine checks again, against the snapshot that it acts on.
fn access(route: Route) -> Access {
    match route {
        Route::Decide | Route::DecideBatch => Access::Decide,
        Route::Admit => Access::Present,
        Route::Manifest => Access::Manifest,
        Route::Catalog | Route::Fetch => Access::Read,
        Route::Deploy => Access::Deploy,
        Route::Keys | Route::Audit | Route::Inspect => Access::Oversee,
        Route::Enrol | Route::Revoke | Route::Rotate => Access::Govern,
    }
}

/// `Authorization: Bearer <key id>.<credential>`, both in hex.
fn caller(headers: &HeaderMap) -> Option<Caller> {
    let (key, credential) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .strip_prefix("Bearer ")?
        .split_once('.')?;
    let (key, credential) =
        (hex::FromHex::from_hex(key).ok()?, hex::FromHex::from_hex(credential).ok()?);
    Some(Caller { key: Id(key), credential: Credential(Secret::new(credential)) })
}

fn at_most(count: usize, most: usize, what: &str) -> Result<()> {
    if count <= most {
        Ok(())
    } else {
        Err(Error::new(
            ErrorKind::TooLarge,
            format!("{count} {what} are more than the limit of {most}"),
        ))
    }
}

async fn decode<T: DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T> {
    if body.len() <= INLINE_BYTES {
        format::decode("message", &body)
    } else {
        blocking::run(move || format::decode("message", &body)).await
    }
}

async fn encode(answer: impl Serialize + Send + 'static) -> Result<Vec<u8>> {
    blocking::run(move || format::encode(&answer)).await
}

fn ok(content_type: &'static str, body: impl Into<Bytes>) -> Answer {
    let mut response = Response::new(Full::new(body.into()));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn problem(status: StatusCode, code: &str, message: String) -> Answer {
    let mut response = ok(
        "application/json",
        serde_json::to_vec(&Problem { code: code.into(), message }).unwrap_or_default(),
    );
    *response.status_mut() = status;
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

//! Forward authorization: a proxy describes a request, and the layer judges it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};

use super::jwt::{Claims, Verifier};
use super::metrics::Via;
use super::{Directory, Gateway, TOKEN, bearer, only, properties};
use crate::error::{Error, Result};
use crate::layer::address::hop;
use crate::layer::judge::judge;
use crate::layer::{EspoonLayer, RefusalKind, Subject};
use crate::remote::server::answer::Answer;
use crate::xacml::category::Category;
use crate::xacml::response::Response;

pub(super) const AUTH: &str = "/auth";

/// The proxy whose headers are read. A client can send those of the others, which it passes on.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Proxy {
    /// X-Original-URI, X-Original-Method, X-Real-IP and Host
    Nginx,
    /// X-Forwarded-Uri, X-Forwarded-Method, X-Forwarded-For and X-Forwarded-Host
    Caddy,
    /// The same as Caddy
    Traefik,
    /// The call's own method and Host, its path after /auth, and X-Forwarded-For
    Envoy,
}

pub(crate) enum Identity {
    /// A header that the proxy sets, whatever the client sent.
    Header(HeaderName),
    Jwt(Box<Verifier>),
    Nobody,
}

pub(crate) struct Forward {
    pub(crate) proxy: Proxy,
    pub(crate) identity: Identity,
}

/// Has the layer add a token's claims, and then what the attributes file knows.
pub(super) fn prepare(layer: EspoonLayer, directory: Arc<Directory>) -> EspoonLayer {
    layer.enrich(move |plan, parts, request| {
        if let Some(Claims(claims)) = parts.extensions.get() {
            properties::fill(request, properties::of(claims.get(), plan, &Category::Subject)?);
        }
        directory.fill(plan, request)
    })
}

impl Gateway {
    /// 200 lets the request through. No obligation has a handler here, so a Permit with one does not.
    pub(super) async fn authorize(&self, forward: &Forward, call: Parts) -> Answer {
        let start = Instant::now();
        let answer = match forward.original(call) {
            Ok(original) => self.judge(forward, original).await,
            Err(error) => {
                tracing::warn!(%error, "the proxy's call does not describe one plain request");
                self.metrics.refused("invalid");
                empty(StatusCode::BAD_REQUEST)
            }
        };
        self.metrics.took(start);
        // nginx turns any status but 2xx, 401 and 403 into 500.
        match (forward.proxy, answer.status()) {
            (Proxy::Nginx, StatusCode::BAD_REQUEST) => empty(StatusCode::FORBIDDEN),
            _ => answer,
        }
    }

    async fn judge(&self, forward: &Forward, mut original: Parts) -> Answer {
        if let Err(error) = forward.identify(&mut original) {
            tracing::info!(%error, "a user's credential was refused");
            self.metrics.refused(RefusalKind::Unauthenticated.name());
            let mut answer = empty(StatusCode::UNAUTHORIZED);
            if let Identity::Jwt(_) = forward.identity {
                let challenge = HeaderValue::from_static(r#"Bearer error="invalid_token""#);
                answer.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
            }
            return answer;
        }
        match judge(self.layer.config.clone(), original).await {
            Ok(admitted) => {
                if let Some(permit) = admitted.extensions.get::<Response>() {
                    self.metrics.decided(Via::Auth, permit);
                }
                empty(StatusCode::OK)
            }
            Err(refusal) => {
                match refusal.decision() {
                    Some(response) => self.metrics.decided(Via::Auth, response),
                    None => self.metrics.refused(refusal.kind().name()),
                }
                // gRPC's own refusal is a 200, which a proxy would take for a yes.
                refusal.over_plain_http().to_response()
            }
        }
    }
}

impl Forward {
    pub(super) fn serves(&self, path: &str) -> bool {
        path == AUTH || (self.proxy == Proxy::Envoy && path.starts_with(AUTH))
    }

    /// The head of the client's request, with its address in the extensions.
    fn original(&self, mut call: Parts) -> Result<Parts> {
        let named = |name: &'static str| {
            only(&call.headers, &HeaderName::from_static(name))
                .ok_or_else(|| Error::invalid(format!("it needs the header `{name}`, once")))
        };
        // The proxy appends its own peer to whatever the client wrote.
        let last_hop = || {
            let line = call.headers.get_all("x-forwarded-for").into_iter().next_back()?;
            hop(line.as_bytes().rsplit(|byte| *byte == b',').next()?)
        };
        let (method, target, host, peer) = match self.proxy {
            Proxy::Nginx => {
                let peer = named("x-real-ip").ok().and_then(hop);
                (named("x-original-method")?, named("x-original-uri")?, "host", peer)
            }
            Proxy::Caddy | Proxy::Traefik => {
                let (method, target) = (named("x-forwarded-method")?, named("x-forwarded-uri")?);
                (method, target, "x-forwarded-host", last_hop())
            }
            Proxy::Envoy => {
                let whole = call.uri.path_and_query().map_or("", PathAndQuery::as_str);
                let target = whole.strip_prefix(AUTH).unwrap_or_default();
                (call.method.as_str().as_bytes(), target.as_bytes(), "host", last_hop())
            }
        };
        // Some services take `delete` for `DELETE`.
        let method = Method::from_bytes(method)
            .ok()
            .filter(|_| !method.iter().any(u8::is_ascii_lowercase))
            .ok_or_else(|| Error::invalid("its method is not valid, or not in upper case"))?;
        let target = plain(target).ok_or_else(|| Error::invalid("its path is not plain"))?;
        let hosts = Vec::from_iter(call.headers.get_all(host).iter().cloned());

        (call.method, call.uri) = (method, target.into());
        call.headers.remove(TOKEN);
        call.headers.remove(header::HOST);
        hosts.into_iter().for_each(|host| _ = call.headers.append(header::HOST, host));
        call.extensions.clear();
        if let Some(peer) = peer {
            call.extensions.insert(SocketAddr::new(peer, 0));
        }
        Ok(call)
    }

    /// Puts the subject in the extensions, if there is one. A bad credential is not the same as none.
    fn identify(&self, request: &mut Parts) -> Result<()> {
        let id = match &self.identity {
            Identity::Header(name) if request.headers.contains_key(name) => {
                let id = only(&request.headers, name).and_then(|id| str::from_utf8(id).ok());
                id.ok_or_else(|| Error::invalid(format!("`{name}` is repeated, or not UTF-8")))?
                    .into()
            }
            Identity::Jwt(verifier) if request.headers.contains_key(header::AUTHORIZATION) => {
                let token = bearer(&request.headers);
                let token = token.ok_or_else(|| Error::invalid("it is not one bearer token"))?;
                let (id, claims) = verifier.verify(token)?;
                request.extensions.insert(claims);
                id
            }
            _ => String::new(),
        };
        if !id.is_empty() {
            request.extensions.insert(Subject::new(id));
        }
        Ok(())
    }
}

/// The path and query, unless the service could find another path in them than the layer does.
fn plain(target: &[u8]) -> Option<PathAndQuery> {
    let parsed = PathAndQuery::try_from(target).ok()?;
    // Servlet containers cut a segment at its semicolon, and then resolve dots.
    let hides_dots = ["/.;", "/..;", "/;"].iter().any(|hidden| parsed.path().contains(hidden));
    (target.starts_with(b"/") && !target.contains(&b'#') && !hides_dots).then_some(parsed)
}

fn empty(status: StatusCode) -> Answer {
    let mut answer = Answer::default();
    *answer.status_mut() = status;
    answer
}

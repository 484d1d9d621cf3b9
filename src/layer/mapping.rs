//! Turns an HTTP request into an XACML one.

use std::sync::Arc;

use axum::extract::{FromRequestParts, MatchedPath, OriginalUri, RawPathParams};
use futures_util::FutureExt;
use http::Method;
use http::request::Parts;

use super::{Subject, path};
use crate::xacml::request::{Attribute, PARAMETER_PREFIX, Request};
use crate::xacml::value::Value;

/// The template of the axum route that matched, such as `/records/{id}`: the resource attribute
/// `urn:espoon:route`.
pub const ROUTE: Attribute = Attribute::ROUTE;

/// A parameter of the axum route that matched: the resource attribute `urn:espoon:route:NAME`.
pub fn route_parameter(name: &str) -> Attribute {
    Attribute::resource([PARAMETER_PREFIX, name].concat())
}

type Hook<T> = Arc<dyn Fn(&Parts, &str) -> T + Send + Sync>;
type Identity = Arc<dyn Fn(&Parts) -> Option<Subject> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Mapping {
    pub(super) identity: Option<Identity>,
    pub(super) public: Vec<Hook<bool>>,
    pub(super) action: Option<Hook<String>>,
    pub(super) target: Option<Hook<String>>,
}

/// What is to be decided for an HTTP request.
pub(super) enum Question {
    BadPath,
    Public,
    Ask(Ask),
}

pub(super) struct Ask {
    pub(super) request: Request,
    /// A path with a trailing slash has a twin without, and both must be permitted: some services
    /// take the two for one resource, and others do not.
    pub(super) twin: Option<Box<Request>>,
    has_slash: bool,
    has_route: bool,
}

/// HEAD runs GET's handler, so it is judged as GET.
pub(crate) fn default_action(method: &Method) -> &str {
    if method == Method::HEAD { "GET" } else { method.as_str() }
}

impl Mapping {
    pub(super) fn subject(&self, parts: &Parts) -> Option<Subject> {
        self.identity
            .as_ref()
            .map_or_else(|| parts.extensions.get().cloned(), |identity| identity(parts))
    }

    /// The question, still without [the route](Ask::add_route).
    pub(super) fn question(&self, parts: &Parts, subject: Option<&Subject>) -> Question {
        // A nested router cuts its prefix off the URI, and leaves the whole in this extension.
        let uri = parts.extensions.get::<OriginalUri>().map_or(&parts.uri, |original| &original.0);
        let Some(path) = path::decode(uri.path()) else { return Question::BadPath };
        if self.public.iter().any(|is_public| is_public(parts, &path)) {
            return Question::Public;
        }

        let apply = |hook: &Option<Hook<String>>, default: &str| {
            hook.as_ref().map_or_else(|| Value::from(default), |hook| hook(parts, default).into())
        };
        let ask = |path: &str| {
            let action: Value = apply(&self.action, default_action(&parts.method));
            Subject::request(subject, action, apply(&self.target, path))
        };
        Question::Ask(Ask {
            request: ask(&path),
            twin: path
                .strip_suffix('/')
                .filter(|bare| !bare.is_empty())
                .map(|bare| ask(bare).into()),
            has_slash: path.ends_with('/'),
            has_route: false,
        })
    }
}

impl Ask {
    /// Adds the template and the parameters of the axum route, unless they are there already.
    pub(super) fn add_route(&mut self, parts: &mut Parts) {
        if std::mem::replace(&mut self.has_route, true) {
            return;
        }
        if let Some(template) = parts.extensions.get::<MatchedPath>() {
            for request in std::iter::once(&mut self.request).chain(self.twin.as_deref_mut()) {
                request.push(ROUTE, [template.as_str().into()]);
            }
        }
        let parameters = RawPathParams::from_request_parts(parts, &()).now_or_never();
        for (name, value) in parameters.iter().flatten().flatten() {
            // A wildcard ends in a slash only if the judged path does, however the URI was rewritten.
            let bare: &str = value.trim_end_matches('/');
            self.request
                .push(route_parameter(name), [if self.has_slash { value } else { bare }.into()]);
            if let Some(twin) = &mut self.twin {
                twin.push(route_parameter(name), [bare.into()]);
            }
        }
    }
}

//! Turns an HTTP request into an XACML one.

use std::sync::Arc;

use axum::extract::{FromRequestParts, MatchedPath, OriginalUri, RawPathParams};
use futures_util::FutureExt;
use http::Method;
use http::request::Parts;

use super::{Subject, path};
use crate::xacml::request::{Attribute, PARAMETER_PREFIX, RESOURCE, Request};
use crate::xacml::value::Value;

/// The template of the axum route that matched, such as `/records/{id}`: the resource attribute
/// `urn:espoon:route`.
pub const ROUTE: Attribute = Attribute::fixed(RESOURCE, "urn:espoon:route");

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
    /// A path with a trailing slash has a twin without, and both must be permitted: some services
    /// take the two for one resource, and others do not.
    Ask {
        request: Request,
        twin: Option<Request>,
    },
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

    pub(super) fn question(&self, parts: &mut Parts, subject: Option<&Subject>) -> Question {
        let template = parts.extensions.get::<MatchedPath>().cloned();
        let has_parameters =
            template.as_ref().is_none_or(|template| template.as_str().contains('{'));
        let parameters = has_parameters
            .then(|| RawPathParams::from_request_parts(parts, &()).now_or_never()?.ok())
            .flatten();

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
            let mut request = Subject::request(
                subject,
                apply(&self.action, default_action(&parts.method)),
                apply(&self.target, path),
            );
            if let Some(template) = &template {
                request.push(ROUTE, [template.as_str().into()]);
            }
            for (name, value) in parameters.iter().flatten() {
                // The twin's wildcard has lost the slash too.
                let value = if path.ends_with('/') { value } else { value.trim_end_matches('/') };
                request.push(route_parameter(name), [value.into()]);
            }
            request
        };
        Question::Ask {
            request: ask(&path),
            twin: path.strip_suffix('/').filter(|bare| !bare.is_empty()).map(ask),
        }
    }
}

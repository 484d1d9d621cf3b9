//! The shapes of a response.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body_util::Full;

use crate::remote::api::Problem;

pub(crate) type Answer = Response<Full<Bytes>>;

/// A body, and its media type.
pub(crate) struct Content(pub(crate) &'static str, pub(crate) Bytes);

impl Content {
    /// A 200. It has the room of `spent` headers, such as its request's, and nothing that was in them.
    pub(crate) fn answer(self, mut spent: HeaderMap) -> Answer {
        let Self(media_type, body) = self;
        spent.clear();
        spent.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        let mut response = Response::new(Full::new(body));
        *response.headers_mut() = spent;
        response
    }
}

pub(crate) fn ok(media_type: &'static str, body: impl Into<Bytes>) -> Answer {
    Content(media_type, body.into()).answer(HeaderMap::new())
}

pub(crate) fn problem(status: StatusCode, code: &str, message: impl Into<String>) -> Answer {
    let problem = Problem { code: code.into(), message: message.into() };
    let mut response = ok("application/json", serde_json::to_vec(&problem).unwrap_or_default());
    *response.status_mut() = status;
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(crate) fn wrong_method(allowed: &'static str) -> Answer {
    let mut response =
        problem(StatusCode::METHOD_NOT_ALLOWED, "invalid", "the route does not take this method");
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
    response
}

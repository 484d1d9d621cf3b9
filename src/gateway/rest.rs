//! The decision point's resource in XACML's REST profile.

use std::time::SystemTime;

use http::StatusCode;

use super::metrics::Via;
use super::{Failure, Gateway, weighing};
use crate::client::Lease;
use crate::layer::check::Undecided;
use crate::remote::server::answer::Content;
use crate::xacml::request::Request;
use crate::xacml::response::Response;

const MEDIA_TYPES: [&str; 5] = [
    "application/xacml+xml",
    "application/xacml+json",
    "application/xml",
    "application/json",
    "text/xml",
];

impl Gateway {
    /// XACML's values come with their types, so none is converted.
    pub(super) async fn pdp(&self, media_type: &str, body: &[u8]) -> Result<Content, Failure> {
        let known = MEDIA_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(media_type));
        let media_type = known.ok_or_else(|| Failure {
            status: StatusCode::UNSUPPORTED_MEDIA_TYPE,
            code: "invalid",
            message: format!("the Content-Type must be one of {}", MEDIA_TYPES.join(", ")),
        })?;
        let is_json = media_type.ends_with("json");
        let name = if is_json { "request.json" } else { "request.xml" };
        let requests = &weighing(body, || Request::parse_all(name, body))?;

        let decide = |session: Lease| async move {
            let (mut requests, now) = (requests.clone(), SystemTime::now());
            for request in &mut requests {
                self.directory.fill(&session.plan, request)?;
                request.set_clock(now);
            }
            session.decide_batch(&requests).await
        };
        let responses = self.layer.config.client.with_session(decide).await;
        let responses = responses.map_err(Undecided::Unavailable)?;
        responses.iter().for_each(|response| self.metrics.decided(Via::Xacml, response));
        let write = if is_json { Response::all_to_json } else { Response::all_to_xml };
        Ok(Content(media_type, write(&responses).into()))
    }
}

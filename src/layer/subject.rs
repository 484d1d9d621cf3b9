//! Who is asking.

use std::sync::Arc;

use crate::xacml::request::{Attribute, Request};
use crate::xacml::value::Value;

/// An authenticated identity. The application's authentication puts one in each request's
/// extensions; no header is trusted.
#[derive(Clone, Debug)]
pub struct Subject(Arc<Request>);

impl Subject {
    /// A subject with this `subject-id`.
    pub fn new(id: impl Into<Value>) -> Self {
        Self(Request::default().with(Attribute::SUBJECT_ID, id).into())
    }

    /// Adds a value that authentication has established, such as a role from a token.
    #[must_use]
    pub fn with(self, attribute: Attribute, value: impl Into<Value>) -> Self {
        Self(Arc::unwrap_or_clone(self.0).with(attribute, value).into())
    }

    /// Adds a value that `issuer` vouches for.
    #[must_use]
    pub fn with_issued(self, attribute: Attribute, issuer: &str, value: impl Into<Value>) -> Self {
        Self(Arc::unwrap_or_clone(self.0).with_issued(attribute, issuer, value).into())
    }

    /// The `subject-id`.
    pub fn id(&self) -> &Value {
        &self.0.entries[0].values[0]
    }

    /// A request by `subject`, or by nobody.
    pub(super) fn request(subject: Option<&Self>, action: Value, target: Value) -> Request {
        let own = subject.map_or(&[][..], |subject| &subject.0.entries);
        let mut request =
            Request { entries: Vec::with_capacity(own.len() + 4), ..Request::default() };
        request.entries.extend_from_slice(own);
        request.with(Attribute::ACTION_ID, action).with(Attribute::RESOURCE_ID, target)
    }
}

//! The category of an attribute.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

pub(crate) const SUBJECT: &str = "urn:oasis:names:tc:xacml:1.0:subject-category:access-subject";
pub(crate) const RESOURCE: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:resource";
pub(crate) const ACTION: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:action";
pub(crate) const ENVIRONMENT: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:environment";

/// The standard's categories, each with its short name in the JSON profile.
pub(crate) const STANDARD: [(&str, &str); 8] = [
    ("AccessSubject", SUBJECT),
    ("Action", ACTION),
    ("Resource", RESOURCE),
    ("Environment", ENVIRONMENT),
    ("RecipientSubject", "urn:oasis:names:tc:xacml:1.0:subject-category:recipient-subject"),
    ("IntermediarySubject", "urn:oasis:names:tc:xacml:1.0:subject-category:intermediary-subject"),
    ("Codebase", "urn:oasis:names:tc:xacml:1.0:subject-category:codebase"),
    ("RequestingMachine", "urn:oasis:names:tc:xacml:1.0:subject-category:requesting-machine"),
];

/// A URI. The usual four are long and much alike, and every request looks them up, so they are
/// told apart without reading them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Category {
    Subject,
    Action,
    Environment,
    Resource,
    /// Never one of those.
    Other(Arc<String>),
}

impl Category {
    pub(super) fn new(uri: Cow<'static, str>) -> Self {
        match &*uri {
            SUBJECT => Self::Subject,
            ACTION => Self::Action,
            ENVIRONMENT => Self::Environment,
            RESOURCE => Self::Resource,
            _ => Self::Other(uri.into_owned().into()),
        }
    }

    pub(super) fn uri(&self) -> &str {
        match self {
            Self::Subject => SUBJECT,
            Self::Action => ACTION,
            Self::Environment => ENVIRONMENT,
            Self::Resource => RESOURCE,
            Self::Other(uri) => uri,
        }
    }
}

impl fmt::Debug for Category {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.uri().fmt(f)
    }
}

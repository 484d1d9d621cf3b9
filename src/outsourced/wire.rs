//! What the requester says to the PIP. It is plaintext, and stays on the trusted side.

use serde::{Deserialize, Serialize};

use crate::scheme::hash::Secret;
use crate::sealed::{Digest, Id, Ticket};
use crate::terms::slot::Slot;
use crate::terms::{Encoding, Stem};
use crate::xacml::attribute::Attribute;
use crate::xacml::model::Selector;
use crate::xacml::value::DataType;

#[derive(Serialize, Deserialize)]
pub(super) struct Application {
    pub(super) key: Id,
    pub(super) name: String,
    /// Proves that the authority gave this name to this key.
    pub(super) pass: Secret,
    pub(super) method: String,
    pub(super) target: String,
    pub(super) body: Digest,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Issued {
    pub(super) ticket: Ticket,
    /// The opaque path at the provider.
    pub(super) path: String,
}

/// The three terms that a requester seals itself: each a slot and its value.
pub(super) fn tuple<'a>(
    subject: &'a str,
    action: &'a str,
    target: &'a str,
) -> [(Slot, &'a [u8]); 3] {
    [
        (Attribute::SUBJECT_ID, subject),
        (Attribute::ACTION_ID, action),
        (Attribute::RESOURCE_ID, target),
    ]
    .map(|(attribute, text)| {
        let selector = Selector { attribute, data_type: DataType::String, issuer: None };
        (Slot::new(Stem::new(&selector, Encoding::Equal)), text.as_bytes())
    })
}

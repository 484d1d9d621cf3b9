//! Makes the term that says how many values a bag has.

use super::slot::Slot;
use super::tag::{Tag, Tagger};
use super::{Count, Encoding, Stem};
use crate::scheme::hash::Secret;
use crate::xacml::model::Selector;

/// Every request has one of its three terms, so their tags are worked out once.
pub(super) struct Counter {
    slot: Slot,
    tags: [Tag; Count::FIELDS.len()],
}

impl Counter {
    pub(super) fn new(s: &Secret, selector: &Selector) -> Self {
        let stem = Stem::new(selector, Encoding::Count);
        let tagger = Tagger::new(s, &stem);
        Self { slot: Slot::new(stem), tags: Count::FIELDS.map(|field| tagger.tag(field)) }
    }

    /// Calls `emit` for the term of a bag with so many values.
    #[inline]
    pub(super) fn run<'a>(&'a self, values: usize, emit: &mut impl FnMut(&'a Slot, &[u8], Tag)) {
        let count = Count::of(values) as usize;
        emit(&self.slot, Count::FIELDS[count], self.tags[count]);
    }
}

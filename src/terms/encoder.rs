//! Makes the terms of one stem.

use super::slot::Slot;
use super::tag::{Tag, Tagger};
use super::{Encoding, Stem};
use crate::scheme::hash::Secret;
use crate::xacml::model::Selector;
use crate::xacml::value::Value;

/// A path meets an encoder for each length of prefix in use, and few of them make a term. So what
/// they all read is small, and the rest stands apart.
pub(super) struct Encoder {
    pub(super) encoding: Encoding,
    /// The bytes that constants may have [at the cut](Encoding::cut).
    cuts: Bytes,
    /// Whether the store may hold constants that are not in NFC.
    other_spellings: bool,
    names: Box<(Slot, Tagger)>,
}

/// A set of bytes.
struct Bytes([u64; 4]);

impl Bytes {
    #[inline]
    fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }
}

impl Encoder {
    pub(super) fn new(
        s: &Secret,
        selector: &Selector,
        encoding: Encoding,
        cut: Option<u8>,
        other_spellings: bool,
    ) -> Self {
        let stem = Stem::new(selector, encoding);
        let tagger = Tagger::new(s, &stem);
        let names = (Slot::new(stem), tagger).into();
        let mut encoder = Self { encoding, cuts: Bytes([0; 4]), other_spellings, names };
        encoder.widen(cut);
        encoder
    }

    /// Makes terms with this byte at the cut as well, or with `None` all terms.
    pub(super) fn widen(&mut self, cut: Option<u8>) {
        match cut {
            Some(byte) => self.cuts.0[usize::from(byte / 64)] |= 1 << (byte % 64),
            None => self.cuts.0 = [u64::MAX; 4],
        }
    }

    /// Whether a value with this text in NFC is sure to give no term. It is quicker than finding out.
    #[inline]
    pub(super) fn rules_out(&self, text: Option<&str>) -> bool {
        let (Encoding::Start(_) | Encoding::End(_), false) = (self.encoding, self.other_spellings)
        else {
            return false;
        };
        text.and_then(|text| self.encoding.part(text)).is_none_or(|part| !self.has_cut_of(part))
    }

    #[inline]
    fn has_cut_of(&self, field: &[u8]) -> bool {
        self.encoding.cut(field).is_none_or(|cut| self.cuts.has(cut))
    }

    /// Calls `emit` for each term that `bag` gives.
    #[inline]
    pub(super) fn run<'a, 'v>(
        &'a self,
        bag: impl Iterator<Item = &'v Value> + Clone,
        emit: &mut impl FnMut(&'a Slot, &[u8], Tag),
    ) {
        let (slot, tagger) = &*self.names;
        let mut take = |field: &[u8]| {
            if self.has_cut_of(field) {
                emit(slot, field, tagger.tag(field));
            }
        };
        self.encoding.encode(bag.clone(), &mut take);
        if self.other_spellings {
            bag.for_each(|value| self.encoding.encode_other_spellings(value, &mut take));
        }
    }
}

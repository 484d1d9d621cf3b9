//! Makes the terms of one stem.

use super::sieve::Sieve;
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
#[derive(Default)]
struct Bytes([u64; 4]);

impl Bytes {
    fn add(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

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
        let mut encoder = Self { encoding, cuts: Bytes::default(), other_spellings, names };
        encoder.widen(cut);
        encoder
    }

    /// Makes terms with this byte at the cut as well, or with `None` all terms.
    pub(super) fn widen(&mut self, cut: Option<u8>) {
        match cut {
            Some(byte) => self.cuts.add(byte),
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

    /// If its terms are prefixes: a sieve that passes all whose tags are wanted.
    pub(super) fn sieve(&self, is_wanted: impl Fn(Tag) -> bool) -> Option<Sieve> {
        let (Encoding::Prefixes(axis), (_, tagger)) = (self.encoding, &*self.names) else {
            return None;
        };
        Some(Sieve::new(axis, |field| is_wanted(tagger.tag(field))))
    }

    /// Calls `emit` for each term that `bag` gives, and that its own `sieve` passes.
    #[inline]
    pub(super) fn run<'a>(
        &'a self,
        bag: &[&Value],
        sieve: Option<&Sieve>,
        emit: &mut impl FnMut(&'a Slot, &[u8], Tag),
    ) {
        let (slot, tagger) = &*self.names;
        let mut take = |field: &[u8]| {
            if self.has_cut_of(field) {
                emit(slot, field, tagger.tag(field));
            }
        };
        match sieve {
            Some(sieve) => bag.iter().for_each(|value| sieve.encode(value, &mut take)),
            None => self.encoding.encode(bag, &mut take),
        }
        if self.other_spellings {
            bag.iter().for_each(|value| self.encoding.encode_other_spellings(value, &mut take));
        }
    }
}

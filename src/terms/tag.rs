//! Short keyed names for terms, which cost no group operation.
//!
//! A tag never says that a term matches. It says only that a term cannot matter, by being absent
//! from a list, so two terms with one tag cost time and never a wrong decision. Tags stay on the
//! trusted side, and are keyed so that whoever chooses a request's values cannot aim for one.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::{Stem, split};
use crate::error::Result;
use crate::format::{self, Format};
use crate::scheme::Term;
use crate::scheme::hash::{Secret, shorten};

/// Never zero, which lists use as padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Tag(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

impl Tag {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn of(s: &Secret, term: &Term) -> Self {
        let (stem, value) = split(term);
        Tagger::of_bytes(s, stem).tag(value)
    }
}

/// Tags the terms of one stem.
#[derive(Clone, Copy)]
pub(super) struct Tagger(SipHasher13);

impl Tagger {
    pub(super) fn new(s: &Secret, stem: &Stem) -> Self {
        Self::of_bytes(s, &stem.0)
    }

    fn of_bytes(s: &Secret, stem: &[u8]) -> Self {
        Self(SipHasher13::new_with_key(&shorten(s.derive("espoon/2/tag", &[stem]).expose())))
    }

    #[inline]
    pub(super) fn tag(&self, value: &[u8]) -> Tag {
        Tag(self.0.hash(value).max(1))
    }
}

/// The envelope of a root's vocabulary: each of `tags` once, padded to `room`.
pub(crate) fn encode_vocabulary(mut tags: Vec<Tag>, room: usize) -> Result<Vec<u8>> {
    tags.sort_unstable();
    tags.dedup();
    tags.resize(room.max(tags.len()), Tag::NONE);
    format::encode_as(Format::V2, &tags)
}

pub(crate) fn decode_vocabulary(envelope: &[u8]) -> Result<Vec<Tag>> {
    let mut tags: Vec<Tag> = format::decode("vocabulary", envelope)?;
    tags.retain(|tag| *tag != Tag::NONE);
    Ok(tags)
}

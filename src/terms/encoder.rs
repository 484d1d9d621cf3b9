//! Makes the terms of one stem.

use smallvec::SmallVec;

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
    /// The bytes that constants have [at the cut](Encoding::cut), if the manifest tells them.
    cuts: Option<Cuts>,
    /// Whether the store may hold constants that are not in NFC.
    other_spellings: bool,
    names: Box<(Slot, Tagger)>,
}

type Cuts = SmallVec<[u8; 16]>;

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
        let (cuts, names) = (cut.map(|cut| [cut][..].into()), (Slot::new(stem), tagger).into());
        Self { encoding, cuts, other_spellings, names }
    }

    /// Makes terms with this byte at the cut as well, or with `None` all terms.
    pub(super) fn widen(&mut self, cut: Option<u8>) {
        match (&mut self.cuts, cut) {
            (Some(cuts), Some(cut)) => cuts.push(cut),
            (cuts, _) => *cuts = None,
        }
    }

    /// Calls `emit` for each term that `bag` gives.
    #[inline]
    pub(super) fn run<'a, 'v>(
        &'a self,
        bag: impl Iterator<Item = &'v Value> + Clone,
        mut emit: impl FnMut(&'a Slot, &[u8], Tag),
    ) {
        let Self { encoding, cuts, other_spellings, names } = self;
        let mut take = |value: &[u8]| {
            let cut = cuts.as_ref().zip(encoding.cut(value));
            if cut.is_none_or(|(cuts, cut)| cuts.contains(&cut)) {
                emit(&names.0, value, names.1.tag(value));
            }
        };
        encoding.encode(bag.clone(), &mut take);
        if *other_spellings {
            bag.for_each(|value| encoding.encode_other_spellings(value, &mut take));
        }
    }
}

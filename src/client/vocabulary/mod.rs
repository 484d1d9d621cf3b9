//! The terms that a snapshot's policies mention, and the token of each once a request has had it.
//!
//! Real requests are full of values that no policy mentions. Their terms can match no leaf, so they
//! are dropped here for the price of a look-up. What is kept is bounded by the policies, and no
//! traffic can push it out.

mod shard;

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;
use smallvec::SmallVec;

use self::shard::Shard;
use crate::error::Result;
use crate::keys::vault::{Content, Vault};
use crate::prefetch::prefetch;
use crate::provider::Snapshot;
use crate::scheme::{Fingerprint, Token};
use crate::sealed::{Id, Kind};
use crate::terms::slot::Slot;
use crate::terms::tag::{Tag, decode_vocabulary};

/// A deployment copies only the shards that it changes.
const SHARDS: usize = 256;

#[derive(Clone)]
pub(super) struct Vocabulary {
    shards: Box<[Shard; SHARDS]>,
    /// How many roots have no vocabulary.
    lacking: usize,
}

/// Room for the first term that comes with a tag. Most stay empty, so it is small.
pub(super) type Word = OnceLock<Met>;

/// A term that a request has had.
#[derive(Clone)]
pub(super) struct Met {
    known: Arc<Known>,
    /// That of its token, so that what it finds can be fetched along with the term itself.
    fingerprint: Fingerprint,
}

/// A whole term, and its token. Another term with the same tag must not get that.
#[repr(C)]
struct Known {
    stem: [u8; 16],
    value: SmallVec<[u8; 32]>,
    token: Token,
}

impl Met {
    pub(super) fn new(slot: &Slot, value: &[u8], token: Token) -> Self {
        let fingerprint = token.fingerprint;
        let known = Known { stem: slot.id.to_ne_bytes(), value: value.into(), token };
        Self { known: known.into(), fingerprint }
    }

    /// Prepares to give [its token](Self::token_for), and to decide with that in `snapshot`.
    #[inline]
    pub(super) fn prefetch(&self, snapshot: &Snapshot) {
        prefetch(&self.known.stem[0]);
        prefetch(&self.known.token.fingerprint);
        snapshot.prefetch(self.fingerprint);
    }

    #[inline]
    pub(super) fn token_for(&self, slot: &Slot, value: &[u8]) -> Option<&Token> {
        let Known { stem, value: own, token } = &*self.known;
        (*stem == slot.id.to_ne_bytes() && **own == *value).then_some(token)
    }
}

impl Vocabulary {
    /// That of `snapshot`, made from that of an earlier one by opening only the roots that differ.
    pub(super) fn of(
        snapshot: &Snapshot,
        vault: &Vault,
        earlier: Option<(&Self, &Snapshot)>,
    ) -> Result<Self> {
        let (mut next, changed) = match earlier {
            Some((earlier, then)) => {
                (earlier.clone(), snapshot.tree.differences(&then.tree, Kind::Root)?)
            }
            None => (Self::empty(), snapshot.tree.ids(Kind::Root)?),
        };
        let added = open(snapshot, vault, &changed)?;
        let removed = earlier.map_or(Ok(Vec::new()), |(_, then)| open(then, vault, &changed))?;
        let lacking =
            |roots: &[Option<Vec<Tag>>]| roots.iter().filter(|tags| tags.is_none()).count();
        next.lacking = next.lacking + lacking(&added) - lacking(&removed);

        let mut changes = vec![Vec::new(); SHARDS];
        for (roots, change) in [(added, 1), (removed, -1)] {
            for tag in roots.into_iter().flatten().flatten() {
                changes[shard_of(tag)].push((tag, change));
            }
        }
        for (shard, changes) in next.shards.iter_mut().zip(changes) {
            if !changes.is_empty() {
                *shard = shard.with(changes);
            }
        }
        Ok(next)
    }

    fn empty() -> Self {
        let empty = Shard::default();
        Self { shards: Box::new(std::array::from_fn(|_| empty.clone())), lacking: 0 }
    }

    /// Whether a term that is not [here](Self::get) can match no leaf.
    pub(super) fn is_complete(&self) -> bool {
        self.lacking == 0
    }

    /// Prepares to [get](Self::get) the word of `tag`.
    #[inline]
    pub(super) fn prefetch(&self, tag: Tag) {
        self.shards[shard_of(tag)].prefetch(tag);
    }

    #[inline]
    pub(super) fn get(&self, tag: Tag) -> Option<&Word> {
        self.shards[shard_of(tag)].get(tag)
    }
}

fn shard_of(tag: Tag) -> usize {
    tag.0 as usize % SHARDS
}

/// The tags of each of these roots that is in the snapshot, or `None` for one that has no vocabulary.
fn open(snapshot: &Snapshot, vault: &Vault, ids: &[Id]) -> Result<Vec<Option<Vec<Tag>>>> {
    let roots =
        ids.par_iter().with_min_len(256).filter_map(|id| Some((id, snapshot.vocabulary(*id)?)));
    let open = |id: &Id, blob: &[u8]| {
        decode_vocabulary(&vault.open_envelope(Content::Vocabulary, &id.0, blob)?)
    };
    roots.map(|(id, blob)| blob.map(|blob| open(id, blob)).transpose()).collect()
}

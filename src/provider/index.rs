//! Finds the roots that a request's tokens anchor, and remembers what each token found.
//!
//! An index belongs to one snapshot, so nothing that it remembers can go stale.

use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::root::Root;
use crate::prefetch::prefetch;
use crate::scheme::{Fingerprint, Remembered, Token};
use crate::sealed::{Id, Purpose, Segment};

/// A token's fingerprint names its place.
const PLACES: usize = 4096;
/// A hit whose place is taken may have another of the same block.
const BLOCK: usize = 4;

pub(super) struct Index {
    /// Oldest first.
    segments: Vec<Arc<Segment>>,
    blocks: Box<[Block]>,
}

/// Some places, on one page of memory. Most tokens read only its first two fields, in one fetch.
#[derive(Default)]
#[repr(C, align(64))]
struct Block {
    /// Tokens that anchor nothing, as most do. There is no end of them, so the latest stays.
    misses: [Remembered; BLOCK],
    /// Tokens that anchor something. The first stays, so that its roots can be lent without a lock.
    holders: [Remembered; BLOCK],
    /// What each of those anchors.
    hits: [OnceLock<Hit>; BLOCK],
}

type Hit = SmallVec<[(Id, Arc<Root>); 1]>;

impl Index {
    pub(super) fn new(mut segments: Vec<Arc<Segment>>) -> Self {
        segments.sort_by_key(|segment| segment.sequence);
        Self { segments, blocks: (0..PLACES / BLOCK).map(|_| Block::default()).collect() }
    }

    pub(super) fn segments(&self) -> &[Arc<Segment>] {
        &self.segments
    }

    /// Prepares to [find](Self::find) what a token anchors.
    #[inline]
    pub(super) fn prefetch(&self, token: Fingerprint) {
        let (block, place) = self.place(token);
        prefetch(&block.misses[0]);
        prefetch(&block.hits[place]);
    }

    /// Calls `visit` for each root that `token` anchors and each tombstone on the way, which has no
    /// root, and stops if that gives `None`. `root` looks an id up in the index's snapshot.
    pub(super) fn find<'a>(
        &'a self,
        token: &Token,
        root: impl Fn(Id) -> Option<&'a Arc<Root>>,
        mut visit: impl FnMut(Id, Option<&'a Root>) -> Option<()>,
    ) -> Option<()> {
        let fingerprint = token.fingerprint;
        let (Block { misses, holders, hits }, place) = self.place(fingerprint);
        if misses[place].get() == Some(fingerprint) {
            return Some(());
        }
        let places = || (0..BLOCK).map(|i| (&holders[place ^ i], &hits[place ^ i]));
        if let Some((_, hit)) = places().find(|(holder, _)| holder.get() == Some(fingerprint))
            && let Some(roots) = hit.get()
        {
            return roots.iter().try_for_each(|(id, root)| visit(*id, Some(root)));
        }
        std::hint::cold_path();
        let mut found: SmallVec<[(Id, &Arc<Root>); 1]> = SmallVec::new();
        for Segment { salt, members, anchors, .. } in self.segments.iter().map(Arc::as_ref) {
            for position in anchors.under(token, Purpose::Anchor, *salt) {
                let id = members[position as usize];
                let root = root(id);
                visit(id, root.map(Arc::as_ref))?;
                found.extend(root.map(|root| (id, root)));
            }
        }
        if found.is_empty() {
            misses[place].set(fingerprint);
        } else if let Some((_, hit)) = places().find(|(holder, _)| holder.claim(fingerprint)) {
            _ = hit.set(found.into_iter().map(|(id, root)| (id, root.clone())).collect());
        }
        Some(())
    }

    /// A token's block, and its place in that.
    #[inline]
    fn place(&self, token: Fingerprint) -> (&Block, usize) {
        let place = token.get() as usize % PLACES;
        (&self.blocks[place / BLOCK], place % BLOCK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheme::tests::some_token;
    use crate::sealed::LabelTable;

    #[test]
    fn tombstones_count_against_a_decisions_budget() {
        let (token, salt) = (some_token(), Id::random());
        let anchors =
            LabelTable::build(Purpose::Anchor, salt, (0..100).map(|i| (token.label_key, i)))
                .unwrap();
        let segment =
            Segment { salt, sequence: 0, weight: 0, members: vec![Id::random(); 100], anchors };
        let index = Index::new(vec![segment.into()]);
        // A search that ran out must not be remembered as one that found nothing.
        for (mut budget, ends) in [(99u32, false), (99, false), (100, true)] {
            let found = index.find(
                &token,
                |_| None,
                |_, _| budget.checked_sub(1).map(|left| budget = left),
            );
            assert_eq!((found.is_some(), budget), (ends, 0));
        }
    }
}

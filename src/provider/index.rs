//! Finds the roots that a request's tokens anchor, and remembers what each token found.
//!
//! An index belongs to one snapshot, so nothing that it remembers can go stale.

use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::root::Root;
use crate::prefetch::prefetch;
use crate::scheme::{Fingerprint, Remembered, Token};
use crate::sealed::{Id, Purpose, Segment};

/// The size of both tables. A token's fingerprint names its place.
const PLACES: usize = 4096;
/// A hit whose place is taken may have another of the same line of the processor's cache.
const LINE: usize = 4;

pub(super) struct Index {
    /// Oldest first.
    segments: Vec<Arc<Segment>>,
    lines: Box<[Line]>,
    /// Tokens that anchor something. The first stays, so that its roots can be lent without a lock.
    hits: Box<[OnceLock<Hit>]>,
}

/// All that most tokens need to read, in one fetch from memory.
#[derive(Default)]
#[repr(align(64))]
struct Line {
    /// Tokens that anchor nothing, as most do. There is no end of them, so the latest stays.
    misses: [Remembered; LINE],
    /// The tokens that have these places among the hits.
    hits: [Remembered; LINE],
}

type Hit = SmallVec<[(Id, Arc<Root>); 1]>;

impl Index {
    pub(super) fn new(mut segments: Vec<Arc<Segment>>) -> Self {
        segments.sort_by_key(|segment| segment.sequence);
        Self {
            segments,
            lines: (0..PLACES / LINE).map(|_| Line::default()).collect(),
            hits: (0..PLACES).map(|_| OnceLock::new()).collect(),
        }
    }

    pub(super) fn segments(&self) -> &[Arc<Segment>] {
        &self.segments
    }

    /// Prepares to [find](Self::find) what a token anchors.
    #[inline]
    pub(super) fn prefetch(&self, token: Fingerprint) {
        prefetch(&self.lines[place(token) / LINE]);
        prefetch(&self.hits[place(token)]);
    }

    /// Calls `visit` for each root that `token` anchors and each tombstone on the way, which has no
    /// root, and stops if that gives `None`. `root` looks an id up in the index's snapshot.
    pub(super) fn find<'a>(
        &'a self,
        token: &Token,
        root: impl Fn(Id) -> Option<&'a Arc<Root>>,
        mut visit: impl FnMut(Id, Option<&'a Root>) -> Option<()>,
    ) -> Option<()> {
        let (place, fingerprint) = (place(token.fingerprint), token.fingerprint);
        let Line { misses, hits } = &self.lines[place / LINE];
        if misses[place % LINE].get() == Some(fingerprint) {
            return Some(());
        }
        let places = || (0..LINE).map(|i| (&hits[(place ^ i) % LINE], &self.hits[place ^ i]));
        if let Some((_, hit)) = places().find(|(holder, _)| holder.get() == Some(fingerprint))
            && let Some(roots) = hit.get()
        {
            return roots.iter().try_for_each(|(id, root)| visit(*id, Some(root)));
        }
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
            misses[place % LINE].set(fingerprint);
        } else if let Some((_, hit)) = places().find(|(holder, _)| holder.claim(fingerprint)) {
            _ = hit.set(found.into_iter().map(|(id, root)| (id, root.clone())).collect());
        }
        Some(())
    }
}

fn place(token: Fingerprint) -> usize {
    token.get() as usize % PLACES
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

//! Finds the roots that a request's tokens anchor, and remembers what each token found.
//!
//! An index belongs to one snapshot, so nothing that it remembers can go stale.

use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::root::Root;
use crate::prefetch::prefetch;
use crate::scheme::{Fingerprint, Remembered, Token};
use crate::sealed::{Id, Purpose, Segment};

/// A token's fingerprint names its place in each of two tables. Most tokens anchor nothing.
const MISSES: usize = 32_768;
const HITS: usize = 4096;
/// The hits stand in blocks of so many. One whose place is taken may have another of its block.
const BLOCK: usize = 4;

pub(super) struct Index {
    /// Oldest first.
    segments: Vec<Arc<Segment>>,
    /// Tokens that anchor nothing. There is no end of them, so the latest stays.
    misses: Box<[Remembered]>,
    /// Tokens that anchor something. The first stays, so that its roots can be lent without a lock.
    hits: Box<[Hit]>,
}

/// A token and what it anchors, on one line of the processor's cache.
#[derive(Default)]
#[repr(align(64))]
struct Hit {
    token: Remembered,
    roots: OnceLock<Anchored>,
}

type Anchored = SmallVec<[(Id, Arc<Root>); 1]>;

impl Index {
    pub(super) fn new(mut segments: Vec<Arc<Segment>>) -> Self {
        segments.sort_by_key(|segment| segment.sequence);
        let misses = (0..MISSES).map(|_| Remembered::default()).collect();
        Self { segments, misses, hits: (0..HITS).map(|_| Hit::default()).collect() }
    }

    pub(super) fn segments(&self) -> &[Arc<Segment>] {
        &self.segments
    }

    /// Prepares to [find](Self::find) what a token anchors.
    #[inline]
    pub(super) fn prefetch(&self, token: Fingerprint) {
        prefetch(self.miss(token));
        self.hits(token).take(1).for_each(prefetch);
    }

    /// Calls `visit` for each root that `token` anchors and each tombstone on the way, which has no
    /// root, and stops if that gives `None`. `root` looks an id up in the index's snapshot.
    #[inline]
    pub(super) fn find<'a>(
        &'a self,
        token: &Token,
        root: impl Fn(Id) -> Option<&'a Arc<Root>>,
        mut visit: impl FnMut(Id, Option<&'a Root>) -> Option<()>,
    ) -> Option<()> {
        let fingerprint = token.fingerprint;
        if self.miss(fingerprint).get() == Some(fingerprint) {
            return Some(());
        }
        let hit = self.hits(fingerprint).find(|hit| hit.token.get() == Some(fingerprint));
        match hit.and_then(|hit| hit.roots.get()) {
            Some(roots) => roots.iter().try_for_each(|(id, root)| visit(*id, Some(root))),
            None => self.search(token, root, visit),
        }
    }

    /// The same by the segments' labels.
    #[cold]
    fn search<'a>(
        &'a self,
        token: &Token,
        root: impl Fn(Id) -> Option<&'a Arc<Root>>,
        mut visit: impl FnMut(Id, Option<&'a Root>) -> Option<()>,
    ) -> Option<()> {
        let mut found: SmallVec<[(Id, &Arc<Root>); 1]> = SmallVec::new();
        for Segment { salt, members, anchors, .. } in self.segments.iter().map(Arc::as_ref) {
            for position in anchors.under(token, Purpose::Anchor, *salt) {
                let id = members[position as usize];
                let root = root(id);
                visit(id, root.map(Arc::as_ref))?;
                found.extend(root.map(|root| (id, root)));
            }
        }
        let fingerprint = token.fingerprint;
        if found.is_empty() {
            self.miss(fingerprint).set(fingerprint);
        } else if let Some(hit) = self.hits(fingerprint).find(|hit| hit.token.claim(fingerprint)) {
            _ = hit.roots.set(found.into_iter().map(|(id, root)| (id, root.clone())).collect());
        }
        Some(())
    }

    #[inline]
    fn miss(&self, token: Fingerprint) -> &Remembered {
        &self.misses[token.get() as usize % MISSES]
    }

    /// The places of a token's block, with its own first.
    #[inline]
    fn hits(&self, token: Fingerprint) -> impl Iterator<Item = &Hit> {
        (0..BLOCK).map(move |i| &self.hits[(token.get() as usize % HITS) ^ i])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::provider::findings::Findings;
    use crate::scheme::PackedLeaves;
    use crate::scheme::tests::some_token;
    use crate::sealed::LabelTable;

    fn some_root() -> Arc<Root> {
        Arc::new(Root {
            outlines: [].into(),
            findings: Findings::new(0),
            matches: SmallVec::new(),
            fillings: [].into(),
            leaves: PackedLeaves::new(&[]).unwrap(),
            anchored: true,
            vocabulary: None,
        })
    }

    #[test]
    fn tokens_that_share_their_places_each_find_their_own() {
        // More than a block has room for, and every other one anchors nothing.
        let tokens = Vec::from_iter((1..=4 * BLOCK as u8).map(|i| {
            let mut token = some_token();
            token.label_key = [i; 16];
            token.fingerprint = (u64::from(i) * MISSES as u64).try_into().unwrap();
            token
        }));
        let (salt, members) = (Id::random(), Vec::from_iter(tokens.iter().map(|_| Id::random())));
        let uses = tokens.iter().map(|token| token.label_key).zip(0..).step_by(2);
        let anchors = LabelTable::build(Purpose::Anchor, salt, uses).unwrap();
        let segment = Segment { salt, sequence: 0, weight: 0, members: members.clone(), anchors };
        let (index, root) = (Index::new(vec![segment.into()]), some_root());
        for (i, token) in tokens.iter().enumerate().cycle().take(3 * tokens.len()) {
            let mut found = Vec::new();
            let visit = |id, _| {
                found.push(id);
                Some(())
            };
            index.find(token, |_| Some(&root), visit).unwrap();
            assert_eq!(found, Vec::from_iter((i % 2 == 0).then_some(members[i])));
        }
    }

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

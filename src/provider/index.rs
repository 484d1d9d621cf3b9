//! Finds the roots that a request's tokens anchor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::scheme::Token;
use crate::sealed::{Id, Purpose, Segment};

const MISSES: usize = 4096;

pub(super) struct Index {
    /// Oldest first.
    segments: Vec<Arc<Segment>>,
    /// The fingerprints of tokens that anchor nothing in any segment, each in the place that its
    /// last bits name. Most tokens are such, and so they are looked for once and not in every request.
    misses: Box<[AtomicU64]>,
}

impl Index {
    pub(super) fn new(mut segments: Vec<Arc<Segment>>) -> Self {
        segments.sort_by_key(|segment| segment.sequence);
        Self { segments, misses: (0..MISSES).map(|_| AtomicU64::new(0)).collect() }
    }

    pub(super) fn segments(&self) -> &[Arc<Segment>] {
        &self.segments
    }

    /// Calls `hit` for each root that `token` anchors, and stops if that gives `None`.
    pub(super) fn find(&self, token: &Token, mut hit: impl FnMut(Id) -> Option<()>) -> Option<()> {
        let fingerprint: u64 = token.fingerprint.get();
        let miss: &AtomicU64 = &self.misses[fingerprint as usize % MISSES];
        if miss.load(Ordering::Relaxed) == fingerprint {
            return Some(());
        }
        let mut is_miss: bool = true;
        for Segment { salt, members, anchors, .. } in self.segments.iter().map(Arc::as_ref) {
            for position in anchors.under(token, Purpose::Anchor, *salt) {
                is_miss = false;
                hit(members[position as usize])?;
            }
        }
        if is_miss {
            miss.store(fingerprint, Ordering::Relaxed);
        }
        Some(())
    }
}

//! Decisions for a client in this process, when nothing need be sent or waited for.
//!
//! Whatever is not plain and quick is declined with `None`, refusals included. The client then asks
//! through [`Provider`](crate::sealed::Provider), which does the work or gives the error.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::decide::{self, Search};
use super::replica::Current;
use super::{Access, Engine};
use crate::scheme::{Token, Trapdoor};
use crate::sealed::{Caller, Digest, Id, Verdict};

/// Small, since work that is given up is done again.
const BUDGET: usize = decide::INLINE_BUDGET / 8;

/// One key's line to the engine.
pub(crate) struct Direct {
    engine: Arc<Engine>,
    key: Id,
    credential: Digest,
}

/// A call whose credential, role and manifest have just been checked.
pub(crate) struct Call<'a> {
    line: &'a Direct,
    snapshot: Current,
}

impl Direct {
    pub(crate) fn new(engine: Arc<Engine>, caller: &Caller) -> Self {
        Self { engine, key: caller.key, credential: caller.credential.digest() }
    }

    /// Begins a decision on terms that were made from `manifest`.
    pub(crate) fn call(&self, manifest: Id) -> Option<Call<'_>> {
        let snapshot: Current = self.engine.replica.confirmed()?;
        let is_plain: bool = snapshot.manifest.id == manifest
            && !snapshot.manifest.audit
            && !self.engine.linear.load(Ordering::Relaxed)
            && snapshot.authorize_digest(self.key, self.credential, Access::Decide).is_ok();
        is_plain.then_some(Call { line: self, snapshot })
    }
}

impl Call<'_> {
    /// The token of a trapdoor that the key has sent before.
    pub(crate) fn token(&self, trapdoor: Trapdoor) -> Option<Token> {
        self.line.engine.tokens.recall(self.line.credential, trapdoor)
    }

    pub(crate) fn decide(&self, tokens: &[&Token]) -> Option<Verdict> {
        decide::decide(&self.snapshot, tokens, Search::Indexed, BUDGET).map(|done| done.verdict)
    }
}

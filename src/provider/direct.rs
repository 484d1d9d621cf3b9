//! The engine as a client in the same process calls it: with tokens, and with nothing to send.

use std::sync::Arc;

use super::decide::{self, Decided};
use super::replica::Current;
use super::snapshot::Snapshot;
use super::{Access, Engine, audit_entry};
use crate::error::Result;
use crate::scheme::{Params, Token};
use crate::sealed::{Blob, Caller, Digest, Id};

/// One key's line to the engine.
#[derive(Clone)]
pub(crate) struct Direct {
    engine: Arc<Engine>,
    key: Id,
    credential: Digest,
}

/// How long a decision may hold its thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// As long as an async worker can spare.
    Brief,
    Any,
}

impl Direct {
    pub(crate) fn new(engine: Arc<Engine>, caller: &Caller) -> Self {
        Self { engine, key: caller.key, credential: caller.credential.digest() }
    }

    /// The snapshot to decide with, once credential, role and revocation have been checked in it.
    pub(crate) async fn current(&self) -> Result<Current> {
        self.engine.checked(|snapshot| self.check(snapshot)).await
    }

    /// Whether a snapshot that this line has `checked` is known to be the current one still. It
    /// never changes, so it needs no second check.
    #[inline]
    pub(crate) fn is_current(&self, checked: &Arc<Snapshot>) -> bool {
        self.engine.replica.confirmed().is_some_and(|now| Arc::ptr_eq(&now, checked))
    }

    /// A checked snapshot, from a store that has been asked again if its own is before the `known` revision.
    pub(crate) async fn since(&self, known: u64, params: &Params) -> Result<Current> {
        // After a rotation, a mirror has the new key a moment before it has the new rows.
        let is_early = self.is_mirror() && self.engine.replica.current().await?.params != *params;
        let known = if is_early { u64::MAX } else { known };
        self.engine.since(known, |snapshot| self.check(snapshot)).await
    }

    /// A mirror keeps no audit log, and its key is checked by the provider each time that it polls.
    pub(crate) fn is_mirror(&self) -> bool {
        self.engine.replica.is_mirror()
    }

    fn check(&self, snapshot: &Snapshot) -> Result<()> {
        if self.is_mirror() {
            return Ok(());
        }
        snapshot.authorize_digest(self.key, self.credential, Access::Decide).map(drop)
    }

    /// `None` if it would take more than the `effort`.
    pub(crate) fn decide(
        &self,
        snapshot: &Snapshot,
        tokens: &[&Token],
        effort: Effort,
    ) -> Option<Decided> {
        let budget = if effort == Effort::Brief { decide::INLINE_BUDGET } else { usize::MAX };
        decide::decide(snapshot, tokens, self.engine.search(), budget)
    }

    /// Returns once the audit log has these decisions, each with its note.
    pub(crate) async fn log(
        &self,
        decisions: impl Iterator<Item = (&Decided, Result<Blob>)>,
    ) -> Result<()> {
        let entries = decisions.map(|(decided, note)| audit_entry(self.key, decided, Some(note?)));
        let entries = entries.collect::<Result<_>>()?;
        self.engine.journal.append(entries).await
    }
}

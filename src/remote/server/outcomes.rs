//! Counts decisions by outcome. A Prometheus family would hash its labels under a lock for each.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::logic::{Effect, Failure, Outcome};

/// One of each name.
const OUTCOMES: [Outcome; 4] = [
    Outcome::Decided(Effect::Permit),
    Outcome::Decided(Effect::Deny),
    Outcome::NotApplicable,
    Outcome::Indeterminate(Failure::Processing),
];

/// In the order of `OUTCOMES`.
#[derive(Default)]
pub(crate) struct Outcomes([AtomicU64; 4]);

impl Outcomes {
    pub(crate) fn count(&self, outcome: Outcome) {
        let [permit, deny, not_applicable, indeterminate] = &self.0;
        let counter = match outcome {
            Outcome::Decided(Effect::Permit) => permit,
            Outcome::Decided(Effect::Deny) => deny,
            Outcome::NotApplicable => not_applicable,
            Outcome::Indeterminate(_) => indeterminate,
        };
        counter.fetch_add(1, Ordering::Relaxed);
    }

    /// Each outcome's name, and how often it has been counted.
    pub(crate) fn totals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = self.0.iter().map(|counter| counter.load(Ordering::Relaxed));
        OUTCOMES.map(Outcome::name).into_iter().zip(counts)
    }
}

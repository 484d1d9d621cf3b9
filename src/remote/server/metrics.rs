//! The server's Prometheus metrics.

use std::time::Duration;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::outcomes::Outcomes;
use crate::provider::Engine;
use crate::sealed::Verdict;

type Counters = Family<[(&'static str, &'static str); 1], Counter>;

pub(super) struct Metrics {
    decisions: Outcomes,
    latency: Histogram,
    errors: Counters,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let latency = Histogram::new(exponential_buckets(4e-6, 4.0, 11));
        Self { decisions: Default::default(), latency, errors: Counters::default() }
    }

    pub(super) fn decided(&self, verdicts: &[Verdict], took: Duration) {
        self.latency.observe(took.as_secs_f64());
        verdicts.iter().for_each(|verdict| self.decisions.count(verdict.outcome));
    }

    pub(super) fn refused(&self, code: &'static str) {
        self.errors.get_or_create(&[("code", code)]).inc();
    }

    pub(super) fn register(&self, engine: &Engine, registry: &mut Registry) {
        let decisions = Counters::default();
        for (outcome, total) in self.decisions.totals() {
            decisions.get_or_create(&[("outcome", outcome)]).inc_by(total);
        }
        let ((revision, age), (hits, misses)) =
            (engine.replica.revision(), engine.tokens.hits_and_misses());
        let seconds = |time: Duration| ConstGauge::new(time.as_secs_f64());

        registry.register("decisions", "Decisions, by outcome", decisions);
        registry.register(
            "decision_seconds",
            "Time to answer a call for decisions",
            self.latency.clone(),
        );
        registry.register(
            "errors",
            "Calls that were refused or failed, by code",
            self.errors.clone(),
        );
        registry.register(
            "token_cache_hits",
            "Trapdoors whose token was remembered",
            ConstCounter::new(hits),
        );
        registry.register(
            "token_cache_misses",
            "Trapdoors whose token was not",
            ConstCounter::new(misses),
        );
        registry.register("revision", "The store revision in use", ConstGauge::new(revision));
        registry.register(
            "revision_age_seconds",
            "Time since that revision was loaded",
            seconds(age),
        );
        registry.register(
            "store_unconfirmed_seconds",
            "Time since the store last confirmed it",
            seconds(engine.replica.unconfirmed_for()),
        );
        registry.register(
            "audit_failing",
            "1 if the last write to the audit log failed, and otherwise 0",
            ConstGauge::new(u64::from(engine.journal.is_failing())),
        );
    }
}

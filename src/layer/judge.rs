//! The check of an HTTP request itself.

use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;

use super::check::{Decided, Undecided};
use super::head::{Extent, Head};
use super::mapping::Ask;
use super::recheck::Grant;
use super::{Authorizer, Config, Refusal, RefusalKind, Subject};
use crate::xacml::response::Response;

/// The head as the inner service gets it, with an [`Authorizer`] and the decision in its extensions.
#[expect(clippy::manual_async_fn, reason = "that of an `async fn` would hold the head twice")]
pub(crate) fn judge(
    config: Arc<Config>,
    mut parts: Parts,
) -> impl Future<Output = Result<Parts, Refusal>> {
    async move {
        let (start, subject) = (Instant::now(), config.mapping.subject(&parts));
        subject.iter().for_each(Subject::prefetch);
        let mut head = Head::keep(&mut parts, config.extent);
        let asks = config.mapping.asks(&parts);
        let result = match asks.as_deref() {
            None => {
                let refusal = Refusal::new(RefusalKind::BadPath, None);
                config.observe(Err(&refusal), None, start);
                Err(refusal)
            }
            Some([]) => Ok(None),
            Some(asks) => {
                check(&config, subject.as_ref(), asks, &mut parts, &mut head, start).await.map(Some)
            }
        };
        let decision = match result {
            Ok(decision) => decision,
            Err(refusal) if config.shadow => let_through(refusal),
            Err(refusal) => return Err(refusal.of_request(&parts)),
        };
        if decision.is_none() && head.extent() < Extent::Whole && checks_may_need_head(&config) {
            head = Head::keep(&mut parts, Extent::Whole);
        }
        let grant = match (&decision, asks) {
            (Some(permit), Some(asks)) if !config.shadow => Grant::new(asks, permit, start),
            _ => Grant::Unconditional,
        };
        parts.extensions.insert(Authorizer { config, subject, head, grant: Some(grant) });
        if let Some(decision) = decision {
            parts.extensions.insert(decision);
        }
        Ok(parts)
    }
}

/// Reports what shadow mode does not refuse, and gives its decision if it had one.
#[cold]
fn let_through(refusal: Refusal) -> Option<Response> {
    let outcome = refusal.kind().name();
    tracing::warn!(outcome, "shadow mode lets a refused request through");
    metrics::counter!("espoon_layer_shadowed_total", "outcome" => outcome).increment(1);
    refusal.decision.map(|response| *response)
}

/// Decides and enforces, and leaves in `head` as much as that took.
async fn check(
    config: &Config,
    subject: Option<&Subject>,
    asks: &[Ask],
    parts: &mut Parts,
    head: &mut Head,
    start: Instant,
) -> Result<Response, Refusal> {
    let mut completed = None;
    let result = async {
        config.require_subject(subject)?;
        let decisions = loop {
            let kept = &*head;
            match config
                .decide(kept, |demand| config.mapping.requests(demand, subject, asks, kept))
                .await
            {
                Err(Undecided::Needs(extent)) => *head = Head::keep(parts, extent),
                decisions => break decisions,
            }
        };
        let Decided { response, request } =
            decisions.and_then(Decided::all).map_err(Undecided::refusal)?;
        completed = request;
        // Obligation handlers and the log get the route, though no policy may have read it.
        if let Some(request) = completed.as_mut().filter(|request| !request.has(&super::ROUTE)) {
            Head::keep(parts, Extent::Route).add_route(Arc::make_mut(request), asks[0].has_slash);
        }
        config.enforce(subject, response, completed.as_ref()).await
    };
    let result = result.await;
    if config.log_attributes && completed.is_none() {
        completed = Some(asks[0].request(subject).into());
    }
    config.observe(result.as_ref(), completed.as_deref(), start);
    result
}

/// For a request that was let through undecided, when the policies may not have been fetched yet.
fn checks_may_need_head(config: &Config) -> bool {
    let plan = &config.client.session().plan;
    plan.reads_nothing() || config.sources.demand(plan).checks_need_head
}

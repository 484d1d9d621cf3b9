//! OpenID's AuthZEN Authorization API 1.0, without search.

use std::borrow::Cow;
use std::sync::{Mutex, PoisonError};

use http::header;
use http::request::Parts;
use http::uri::Authority;
use serde_json::json;
use smallvec::smallvec;

use super::evaluation::{Evaluation, REQUEST};
use super::json::Json;
use super::metrics::Via;
use super::{Failure, Gateway, only, weighing};
use crate::error::{Error, ErrorKind, Result};
use crate::layer::check::{Decided, Requests};
use crate::layer::head::Head;
use crate::remote::server::answer::{Answer, Content, ok};
use crate::terms::plan::Plan;
use crate::xacml::request::Request;
use crate::xacml::response::Decision;

pub(super) const EVALUATION: &str = "/access/v1/evaluation";
pub(super) const EVALUATIONS: &str = "/access/v1/evaluations";
const METADATA: &str = "/.well-known/authzen-configuration";
pub(super) const JSON: &str = "application/json";

/// The most that the [weights](Request::weigh) of a batch may add up to, with its defaults filled in.
const BATCH_WEIGHT: usize = 1 << 20;

/// What a batch has beside its defaults.
#[derive(Default)]
struct Batch<'a> {
    /// Each is read alone, so that a bad one fails no other.
    items: Vec<&'a str>,
    /// The decision after which no more are answered.
    last: Option<bool>,
}

impl Gateway {
    /// Under a URL with a path, the document's own path ends in that.
    pub(super) fn is_metadata(&self, path: &str) -> bool {
        let Some(rest) = path.strip_prefix(METADATA) else { return false };
        let url = self.options.url.as_ref().and_then(|url| url.parse::<http::Uri>().ok());
        rest.is_empty() || url.is_some_and(|url| url.path() == rest)
    }

    pub(super) fn metadata(&self, head: &Parts) -> Result<Answer, Failure> {
        let asked_at = || {
            let host = Authority::try_from(only(&head.headers, &header::HOST)?).ok()?;
            Some(format!("{}://{host}", if self.options.has_tls { "https" } else { "http" }))
        };
        let url = self.options.url.clone().or_else(asked_at);
        let url = url.ok_or_else(|| Error::invalid("the request has no valid Host header"))?;
        let metadata = json!({
            "policy_decision_point": url,
            "access_evaluation_endpoint": format!("{url}{EVALUATION}"),
            "access_evaluations_endpoint": format!("{url}{EVALUATIONS}"),
        });
        Ok(ok(JSON, metadata.to_string()))
    }

    pub(super) async fn evaluation(&self, body: &[u8]) -> Result<Content, Failure> {
        let (text, head) = (text_of(body)?, Head::default());
        let decisions = self.layer.config.decide(&head, |demand| {
            let (request, _) = weighing(body, || self.request(&demand.plan, text, None))?;
            Ok(smallvec![Cow::Owned(request)])
        });
        let is_true = decisions.await?.first().is_some_and(|decided| self.is_true(decided));
        let answer = if is_true { r#"{"decision":true}"# } else { r#"{"decision":false}"# };
        Ok(Content(JSON, answer.into()))
    }

    pub(super) async fn evaluations(&self, body: &[u8]) -> Result<Content, Failure> {
        let text = text_of(body)?;
        let Batch { items, last } = weighing(body, || Batch::read(text))?;
        if items.is_empty() {
            return self.evaluation(body).await;
        }
        let most = self.options.limits.batch;
        if items.len() > most {
            let message = format!("{} evaluations are more than the limit of {most}", items.len());
            return Err(Error::new(ErrorKind::TooLarge, message).into());
        }
        let (faults, head) = (Mutex::new(Vec::new()), Head::default());
        let decisions = self.layer.config.decide(&head, |demand| {
            let (requests, found) = weighing(body, || self.requests(&demand.plan, text, &items))?;
            *faults.lock().unwrap_or_else(PoisonError::into_inner) = found;
            Ok(requests)
        });
        let mut decisions = decisions.await?.into_iter();

        let mut answers = Vec::with_capacity(items.len());
        for fault in faults.into_inner().unwrap_or_else(PoisonError::into_inner) {
            let is_true =
                fault.is_none() && decisions.next().is_some_and(|decided| self.is_true(&decided));
            let mut answer = json!({ "decision": is_true });
            if let Some(fault) = fault {
                answer["context"] =
                    json!({ "error": { "status": 400, "message": fault.to_string() } });
            }
            answers.push(answer);
            if last == Some(is_true) {
                break;
            }
        }
        Ok(Content(JSON, json!({ "evaluations": answers }).to_string().into()))
    }

    /// The requests of those `items` that are valid, and for each item what is wrong with it.
    fn requests(
        &self,
        plan: &Plan,
        batch: &str,
        items: &[&str],
    ) -> Result<(Requests<'static>, Vec<Option<Error>>)> {
        let defaults = Evaluation::read(batch, plan)?;
        let (mut requests, mut faults, mut total) = (Requests::new(), Vec::new(), 0);
        for item in items {
            match self.request(plan, item, Some(&defaults)) {
                Ok((request, weight)) => {
                    total += weight;
                    requests.push(Cow::Owned(request));
                    faults.push(None);
                }
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    // It may have copied the defaults before it failed.
                    total += defaults.weight();
                    faults.push(Some(error));
                }
                Err(error) => return Err(error),
            }
            if total > BATCH_WEIGHT {
                return Err(Error::invalid(format!(
                    "with its defaults, the batch has more than the limit of {BATCH_WEIGHT} values"
                )));
            }
        }
        Ok((requests, faults))
    }

    /// The request of one evaluation, and its weight.
    fn request(
        &self,
        plan: &Plan,
        evaluation: &str,
        defaults: Option<&Evaluation>,
    ) -> Result<(Request, usize)> {
        let mut request = Evaluation::read(evaluation, plan)?.into_request(plan, defaults)?;
        self.directory.fill(plan, &mut request)?;
        request.weigh().map(|weight| (request, weight))
    }

    /// A caller that gets a bare `true` could not carry an obligation out.
    fn is_true(&self, Decided { response, .. }: &Decided) -> bool {
        self.metrics.decided(Via::AuthZen, response);
        response.decision() == Decision::Permit && response.obligations().is_empty()
    }
}

impl<'a> Batch<'a> {
    fn read(text: &'a str) -> Result<Self> {
        let mut batch = Self::default();
        Json::read(text, REQUEST, |json| {
            json.fields(&["evaluations", "options"], |json, field| match field {
                0 => json.items(|json| json.raw().map(|item| batch.items.push(item))),
                _ => json.fields(&["evaluations_semantic"], |json, _| {
                    read_semantic(json).map(|last| batch.last = last)
                }),
            })
        })?;
        Ok(batch)
    }
}

fn read_semantic(json: &mut Json<'_>) -> Result<Option<bool>> {
    match json.string()? {
        "execute_all" => Ok(None),
        "deny_on_first_deny" => Ok(Some(false)),
        "permit_on_first_permit" => Ok(Some(true)),
        _ => Err(json.fault(
            "the semantic must be `execute_all`, `deny_on_first_deny` or `permit_on_first_permit`",
        )),
    }
}

fn text_of(body: &[u8]) -> Result<&str> {
    str::from_utf8(body).map_err(|_| Error::invalid("the body is not UTF-8"))
}

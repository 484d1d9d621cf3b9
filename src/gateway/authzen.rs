//! OpenID's AuthZEN Authorization API 1.0, without search.

use std::borrow::Cow;
use std::sync::{Mutex, PoisonError};

use http::header;
use http::request::Parts;
use http::uri::Authority;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use smallvec::smallvec;

use super::json::{self, Members, Object, Text};
use super::{Failure, Gateway, only, weighing};
use crate::error::{Error, ErrorKind, Result};
use crate::layer::check::{Decided, Requests};
use crate::layer::demand::Demand;
use crate::layer::head::Head;
use crate::remote::server::answer::{Answer, ok};
use crate::terms::plan::Plan;
use crate::xacml::category::Category;
use crate::xacml::request::{Attribute, Entry, Request, Values};
use crate::xacml::response::Decision;
use crate::xacml::value::{DataType, Value};

pub(super) const EVALUATION: &str = "/access/v1/evaluation";
pub(super) const EVALUATIONS: &str = "/access/v1/evaluations";
const METADATA: &str = "/.well-known/authzen-configuration";
pub(super) const JSON: &str = "application/json";

const TYPE: &str = "urn:espoon:type";
/// Of the parts of an evaluation, in the order of [`Evaluation::properties`].
static CATEGORIES: [Category; 4] =
    [Category::Subject, Category::Action, Category::Resource, Category::Environment];
const USUAL_ENTRIES: usize = 8;
/// The most that the [weights](Request::weigh) of a batch may add up to, with its defaults filled in.
const BATCH_WEIGHT: usize = 1 << 20;

/// Any part may be missing, since it may have a default or be one.
#[derive(Default, Deserialize)]
struct Evaluation<'a> {
    #[serde(borrow)]
    subject: Option<Object<Entity<'a>>>,
    #[serde(borrow)]
    action: Option<Object<Action<'a>>>,
    #[serde(borrow)]
    resource: Option<Object<Entity<'a>>>,
    #[serde(borrow)]
    context: Option<Members<'a>>,
}

#[derive(Deserialize)]
struct Entity<'a> {
    #[serde(borrow, rename = "type")]
    kind: Option<Text<'a>>,
    #[serde(borrow)]
    id: Option<Text<'a>>,
    #[serde(borrow)]
    properties: Option<Members<'a>>,
}

#[derive(Deserialize)]
struct Action<'a> {
    #[serde(borrow)]
    name: Option<Text<'a>>,
    #[serde(borrow)]
    properties: Option<Members<'a>>,
}

#[derive(Deserialize)]
struct Batch<'a> {
    /// Each is read alone, so that a bad one fails no other.
    #[serde(borrow)]
    evaluations: Option<Vec<&'a RawValue>>,
    options: Option<Object<BatchOptions>>,
}

#[derive(Deserialize)]
struct BatchOptions {
    evaluations_semantic: Option<Semantic>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Semantic {
    ExecuteAll,
    DenyOnFirstDeny,
    PermitOnFirstPermit,
}

/// The top level of a batch, with the attributes of each of its parts.
#[derive(Default)]
struct Defaults<'a> {
    evaluation: Option<&'a Evaluation<'a>>,
    entries: [Option<Result<Vec<Entry>>>; 4],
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

    pub(super) async fn evaluation(&self, body: &[u8]) -> Result<Answer, Failure> {
        let (evaluation, head): (Evaluation<'_>, _) =
            (weighing(body, || parse(body))?, Head::default());
        let decisions = self.layer.config.decide(&head, |demand| {
            let request = || self.request(&demand.plan, &evaluation, &Defaults::default());
            Ok(smallvec![Cow::Owned(weighing(body, request)?.0)])
        });
        let is_true = decisions.await?.first().is_some_and(|decided| self.is_true(decided));
        Ok(ok(JSON, if is_true { r#"{"decision":true}"# } else { r#"{"decision":false}"# }))
    }

    pub(super) async fn evaluations(&self, body: &[u8]) -> Result<Answer, Failure> {
        let Batch { evaluations, options } = weighing(body, || parse(body))?;
        let Some(items) = evaluations.filter(|items| !items.is_empty()) else {
            return self.evaluation(body).await;
        };
        let most = self.options.limits.batch;
        if items.len() > most {
            let message = format!("{} evaluations are more than the limit of {most}", items.len());
            return Err(Error::new(ErrorKind::TooLarge, message).into());
        }
        let top: Evaluation<'_> = weighing(body, || parse(body))?;
        let (faults, head) = (Mutex::new(Vec::new()), Head::default());
        let decisions = self.layer.config.decide(&head, |demand| {
            let (requests, found) = weighing(body, || self.requests(demand, &top, &items))?;
            *faults.lock().unwrap_or_else(PoisonError::into_inner) = found;
            Ok(requests)
        });
        let mut decisions = decisions.await?.into_iter();

        let last = match options.and_then(|Object(options)| options.evaluations_semantic) {
            None | Some(Semantic::ExecuteAll) => None,
            Some(Semantic::DenyOnFirstDeny) => Some(false),
            Some(Semantic::PermitOnFirstPermit) => Some(true),
        };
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
        Ok(ok(JSON, json!({ "evaluations": answers }).to_string()))
    }

    /// The requests of those `items` that are valid, and for each item what is wrong with it.
    fn requests(
        &self,
        demand: &Demand,
        top: &Evaluation<'_>,
        items: &[&RawValue],
    ) -> Result<(Requests<'static>, Vec<Option<Error>>)> {
        let (plan, properties) = (&demand.plan, top.properties());
        let entries = |i: usize| Some(properties[i]??.entries(plan, &CATEGORIES[i]));
        let defaults = Defaults { evaluation: Some(top), entries: std::array::from_fn(entries) };
        let (mut requests, mut faults, mut total) = (Requests::new(), Vec::new(), 0);
        for item in items {
            let item = parse(item.get().as_bytes());
            match item.and_then(|item| self.request(plan, &item, &defaults)) {
                Ok((request, weight)) => {
                    total += weight;
                    requests.push(Cow::Owned(request));
                    faults.push(None);
                }
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    // It may have copied the defaults before it failed.
                    total += defaults.values();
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

    /// The request and its weight. A part that an evaluation gives replaces the default whole, but
    /// for a required field that it leaves out.
    fn request(
        &self,
        plan: &Plan,
        evaluation: &Evaluation<'_>,
        defaults: &Defaults<'_>,
    ) -> Result<(Request, usize)> {
        let (own, default) = (evaluation.fields(), defaults.evaluation.map(Evaluation::fields));
        let [subject_type, subject, action, resource_type, resource] = std::array::from_fn(|i| {
            let (name, text) = own[i];
            text.or_else(|| default?[i].1)
                .ok_or_else(|| Error::invalid(format!("`{name}` is missing")))
        });
        let ids = [
            (Attribute::SUBJECT_ID, subject?),
            (Attribute::ACTION_ID, action?),
            (Attribute::RESOURCE_ID, resource?),
        ];
        let mut request = Request { own: Vec::with_capacity(USUAL_ENTRIES), ..Request::default() };
        for (id, text) in ids {
            // The layer converts them, but would fail a whole batch for one that is ambiguous.
            let types = if defaults.evaluation.is_some() { plan.types(&id) } else { &[] };
            for data_type in types.iter().filter(|it| **it != DataType::String) {
                Value::interpret(*data_type, text)?;
            }
            request.own.push(Entry::new(id, None, text.into()));
        }
        for (attribute, text) in
            [(Attribute::subject(TYPE), subject_type?), (Attribute::resource(TYPE), resource_type?)]
        {
            let (types, mut values) = (plan.types(&attribute), Values::new());
            if !types.is_empty() {
                json::typed(&attribute, types, text, &mut values)?;
                request.push(attribute, values);
            }
        }
        for (i, part) in evaluation.properties().into_iter().enumerate() {
            let entries = match part {
                Some(own) => own.map(|members| members.entries(plan, &CATEGORIES[i])),
                None => defaults.entries[i].clone(),
            };
            if let Some(entries) = entries {
                json::fill(&mut request, entries?);
            }
        }
        self.directory.fill(plan, &mut request)?;
        request.weigh().map(|weight| (request, weight))
    }

    /// A caller that gets a bare `true` could not carry an obligation out.
    fn is_true(&self, Decided { response, .. }: &Decided) -> bool {
        self.metrics.decided("authzen", response);
        response.decision() == Decision::Permit && response.obligations().is_empty()
    }
}

impl Defaults<'_> {
    fn values(&self) -> usize {
        self.entries.iter().flatten().flatten().flatten().map(|entry| entry.values.len()).sum()
    }
}

impl Evaluation<'_> {
    /// The required fields, each with its name.
    fn fields(&self) -> [(&'static str, Option<&str>); 5] {
        let (subject, resource) = (self.subject.as_ref(), self.resource.as_ref());
        [
            ("subject.type", subject.and_then(|entity| entity.0.kind.as_ref())),
            ("subject.id", subject.and_then(|entity| entity.0.id.as_ref())),
            ("action.name", self.action.as_ref().and_then(|action| action.0.name.as_ref())),
            ("resource.type", resource.and_then(|entity| entity.0.kind.as_ref())),
            ("resource.id", resource.and_then(|entity| entity.0.id.as_ref())),
        ]
        .map(|(name, text)| (name, text.map(|Text(text)| &**text)))
    }

    /// For each part that is given, its properties if it has any.
    fn properties(&self) -> [Option<Option<&Members<'_>>>; 4] {
        [
            self.subject.as_ref().map(|subject| subject.0.properties.as_ref()),
            self.action.as_ref().map(|action| action.0.properties.as_ref()),
            self.resource.as_ref().map(|resource| resource.0.properties.as_ref()),
            self.context.as_ref().map(Some),
        ]
    }
}

fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T> {
    let text = str::from_utf8(body).map_err(|_| Error::invalid("the body is not UTF-8"))?;
    let Object(parsed) = serde_json::from_str(text)
        .map_err(|error| Error::invalid(format!("this is not an AuthZEN request: {error}")))?;
    Ok(parsed)
}

//! The answer of a decision point.

use std::fmt;
use std::sync::Arc;

use super::attribute::Attribute;
use super::model::Selector;
use super::request::{Returned, Unanswerable};
use super::value::Value;
use crate::logic::{Effect, Failure, Outcome};

/// XACML's four decisions. Only [`Permit`](Self::Permit) lets a request through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// The policies allow the request.
    Permit,
    /// A policy forbids it.
    Deny,
    /// No policy speaks of it.
    NotApplicable,
    /// A policy that may apply could not be evaluated. [`Response::status`] says why.
    Indeterminate,
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl From<Outcome> for Decision {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Decided(Effect::Permit) => Self::Permit,
            Outcome::Decided(Effect::Deny) => Self::Deny,
            Outcome::NotApplicable => Self::NotApplicable,
            Outcome::Indeterminate(_) => Self::Indeterminate,
        }
    }
}

/// A decision, with the obligations and advice that come with it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Response {
    pub(crate) outcome: Outcome,
    pub(crate) revision: u64,
    /// Most responses have none, and each is moved many times on its way.
    details: Option<Box<Details>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Details {
    pub(crate) message: Option<&'static str>,
    /// The attributes whose absence made it Indeterminate, where the policies were at hand to say.
    pub(crate) missing: Vec<Arc<Selector>>,
    pub(crate) obligations: Vec<Obligation>,
    pub(crate) advice: Vec<Obligation>,
    pub(crate) returned: Vec<Returned>,
}

/// An obligation, or a piece of advice, which has the same form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obligation {
    pub(crate) id: String,
    pub(crate) assignments: Vec<Assignment>,
}

/// One argument of an [`Obligation`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Assignment {
    /// The `AttributeId`.
    pub id: String,
    /// The `Category`, if the policy gave one.
    pub category: Option<String>,
    /// The `Issuer`, if the policy gave one.
    pub issuer: Option<String>,
    /// The value.
    pub value: Value,
}

impl Response {
    pub(crate) fn new(outcome: Outcome) -> Self {
        Self { outcome, revision: 0, details: None }
    }

    #[inline]
    pub(crate) fn details(&self) -> &Details {
        static NONE: Details = Details {
            message: None,
            missing: Vec::new(),
            obligations: Vec::new(),
            advice: Vec::new(),
            returned: Vec::new(),
        };
        self.details.as_deref().unwrap_or(&NONE)
    }

    pub(crate) fn details_mut(&mut self) -> &mut Details {
        self.details.get_or_insert_default()
    }

    /// The answer that section 5.42, or the multiple decision profile, prescribes in place of this.
    pub(crate) fn unanswered(mut self, why: Unanswerable) -> Self {
        let (failure, message) = match why {
            Unanswerable::Combined => (
                Failure::Processing,
                "CombinedDecision, of the multiple decision profile, is not supported",
            ),
            Unanswerable::Reference => (
                Failure::Syntax,
                "a RequestReference names an id that no category of the request has",
            ),
        };
        self.details_mut().message = Some(message);
        Self { outcome: Outcome::Indeterminate(failure), ..self }
    }

    /// The decision. A Permit holds only if its [obligations](Self::obligations) are met.
    pub fn decision(&self) -> Decision {
        self.outcome.into()
    }

    /// The URI of the XACML status code.
    pub fn status(&self) -> &'static str {
        match self.outcome {
            Outcome::Indeterminate(failure) => status_uri(Some(failure)),
            _ => status_uri(None),
        }
    }

    /// What must be done along with the decision.
    #[inline]
    pub fn obligations(&self) -> &[Obligation] {
        &self.details().obligations
    }

    /// What may be done along with the decision.
    pub fn advice(&self) -> &[Obligation] {
        &self.details().advice
    }

    /// Each value that the request marked `IncludeInResult`, with its attribute and issuer.
    pub fn attributes(&self) -> impl Iterator<Item = (&Attribute, Option<&str>, &Value)> {
        self.details()
            .returned
            .iter()
            .map(|returned| (&returned.attribute, returned.issuer.as_deref(), &returned.value))
    }

    /// The revision of the store that decided.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn attach(&mut self, mandatory: bool, obligation: Obligation) {
        let details = self.details_mut();
        if mandatory { &mut details.obligations } else { &mut details.advice }.push(obligation);
    }
}

impl Obligation {
    /// The `ObligationId` or `AdviceId`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// All arguments, one for each value.
    pub fn assignments(&self) -> &[Assignment] {
        &self.assignments
    }

    /// The first value assigned to `id`.
    pub fn get(&self, id: &str) -> Option<&Value> {
        self.assignments
            .iter()
            .find(|assignment| assignment.id == id)
            .map(|assignment| &assignment.value)
    }
}

pub(crate) fn status_uri(failure: Option<Failure>) -> &'static str {
    match failure {
        None => "urn:oasis:names:tc:xacml:1.0:status:ok",
        Some(Failure::MissingAttribute) => "urn:oasis:names:tc:xacml:1.0:status:missing-attribute",
        Some(Failure::Syntax) => "urn:oasis:names:tc:xacml:1.0:status:syntax-error",
        Some(Failure::Processing) => "urn:oasis:names:tc:xacml:1.0:status:processing-error",
    }
}

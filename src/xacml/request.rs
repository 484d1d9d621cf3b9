//! The question put to a decision point.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::SystemTime;

use smallvec::SmallVec;
use smol_str::SmolStr;

use super::category::Category;
use super::limits;
use super::value::temporal::Moment;
use super::value::{Datum, Value};
use crate::error::{Error, Result};

/// The id of an HTTP route's template.
pub(crate) const ROUTE_ID: &str = "urn:espoon:route";
/// Begins the id of each parameter of an HTTP route.
pub(crate) const PARAMETER_PREFIX: &str = "urn:espoon:route:";

/// The name of an attribute: a category and an id.
#[derive(Clone, Eq, PartialOrd, Ord)]
pub struct Attribute {
    id: SmolStr,
    category: Category,
    /// Of the id. A request's attributes are compared dozens of times, and this settles most of those.
    digest: u32,
}

impl Attribute {
    /// Who asks: the paper's S.
    pub const SUBJECT_ID: Self =
        Self::fixed(Category::Subject, "urn:oasis:names:tc:xacml:1.0:subject:subject-id");
    /// What they want to do: the paper's A.
    pub const ACTION_ID: Self =
        Self::fixed(Category::Action, "urn:oasis:names:tc:xacml:1.0:action:action-id");
    /// What they want to do it to: the paper's T.
    pub const RESOURCE_ID: Self =
        Self::fixed(Category::Resource, "urn:oasis:names:tc:xacml:1.0:resource:resource-id");

    /// The attributes that a context handler supplies where the request does not (section 10.2.5).
    pub(crate) const CLOCK: [Self; 3] = [
        Self::fixed(Category::Environment, "urn:oasis:names:tc:xacml:1.0:environment:current-time"),
        Self::fixed(Category::Environment, "urn:oasis:names:tc:xacml:1.0:environment:current-date"),
        Self::fixed(
            Category::Environment,
            "urn:oasis:names:tc:xacml:1.0:environment:current-dateTime",
        ),
    ];

    /// The template of an HTTP route.
    pub(crate) const ROUTE: Self = Self::fixed(Category::Resource, ROUTE_ID);

    pub(crate) const fn fixed_resource(id: &'static str) -> Self {
        Self::fixed(Category::Resource, id)
    }

    pub(crate) const fn fixed_environment(id: &'static str) -> Self {
        Self::fixed(Category::Environment, id)
    }

    pub(crate) const fn fixed(category: Category, id: &'static str) -> Self {
        Self { category, id: SmolStr::new_static(id), digest: digest(id) }
    }

    fn of(category: Category, id: Cow<'static, str>) -> Self {
        match id {
            Cow::Borrowed(id) => Self::fixed(category, id),
            Cow::Owned(id) => Self::named(&category, &id),
        }
    }

    /// A short `id` is copied without allocating.
    #[inline]
    pub(crate) fn named(category: &Category, id: &str) -> Self {
        Self { category: category.clone(), id: id.into(), digest: digest(id) }
    }

    /// An attribute of any category.
    pub fn new(category: impl Into<Cow<'static, str>>, id: impl Into<Cow<'static, str>>) -> Self {
        Self::of(Category::new(category.into()), id.into())
    }

    /// An attribute of the access subject.
    pub fn subject(id: impl Into<Cow<'static, str>>) -> Self {
        Self::of(Category::Subject, id.into())
    }

    /// An attribute of the resource.
    pub fn resource(id: impl Into<Cow<'static, str>>) -> Self {
        Self::of(Category::Resource, id.into())
    }

    /// An attribute of the action.
    pub fn action(id: impl Into<Cow<'static, str>>) -> Self {
        Self::of(Category::Action, id.into())
    }

    /// An attribute of the environment.
    pub fn environment(id: impl Into<Cow<'static, str>>) -> Self {
        Self::of(Category::Environment, id.into())
    }

    /// Whether the layer takes the attribute from HTTP, which has only text.
    pub(crate) fn is_untyped(&self) -> bool {
        [Self::SUBJECT_ID, Self::ACTION_ID, Self::RESOURCE_ID].contains(self)
            || self.id.starts_with(PARAMETER_PREFIX)
    }

    /// A number in which most attributes differ. Anyone can make two that share it.
    #[inline]
    pub(crate) fn digest(&self) -> u32 {
        self.digest
    }

    /// An order in which two attributes are seldom told apart by reading their ids.
    #[inline]
    pub(crate) fn quick_cmp(&self, other: &Self) -> Ordering {
        self.digest.cmp(&other.digest).then_with(|| self.cmp(other))
    }

    /// The category's URI.
    pub fn category(&self) -> &str {
        self.category.uri()
    }

    /// The attribute's id.
    pub fn id(&self) -> &str {
        &self.id
    }
}

/// A hash that constants can have worked out by the compiler.
#[inline]
const fn digest(id: &str) -> u32 {
    const fn mix(digest: u64, word: u64) -> u64 {
        (digest.rotate_left(32) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
    let (mut digest, mut rest) = (0, id.as_bytes());
    while let Some((word, later)) = rest.split_first_chunk() {
        (digest, rest) = (mix(digest, u64::from_le_bytes(*word)), later);
    }
    let mut word = 0;
    while let [byte, later @ ..] = rest {
        (word, rest) = (word << 8 | *byte as u64, later);
    }
    (mix(digest, word) >> 32) as u32
}

impl PartialEq for Attribute {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest && *self.id == *other.id && self.category == other.category
    }
}

impl Hash for Attribute {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
        // The usual categories are too few to be worth hashing.
        if let Category::Other(uri) = &self.category {
            uri.hash(state);
        }
    }
}

impl fmt::Debug for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attribute").field("id", &self.id).field("category", &self.category).finish()
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.id)
    }
}

/// An XACML request: attributes and their values.
///
/// ```
/// use espoon::{Attribute, Request};
///
/// let request = Request::new("doctor-7", "read", "record-42")
///     .with(Attribute::subject("role"), "cardiologist")
///     .with(Attribute::environment("hour"), 10);
/// assert_eq!(request.get(&Attribute::ACTION_ID).and_then(|action| action.as_str()), Some("read"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// Entries that other requests have too, such as those of a subject. They stand first.
    pub(crate) shared: Option<Arc<Vec<Entry>>>,
    pub(crate) own: Vec<Entry>,
    /// The attributes marked `IncludeInResult`.
    pub(crate) returned: Vec<Returned>,
    /// Why the answer is Indeterminate whatever the policies say, if it is.
    pub(crate) unanswerable: Option<Unanswerable>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Unanswerable {
    /// It asks for a `CombinedDecision`.
    Combined,
    /// It stands for a `RequestReference` that names no category of its document.
    Reference,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) attribute: Attribute,
    pub(crate) issuer: Option<Box<str>>,
    pub(crate) values: Values,
}

pub(crate) type Values = SmallVec<[Value; 1]>;

/// One value that the response repeats.
#[derive(Clone, Debug)]
pub(crate) struct Returned {
    pub(crate) attribute: Attribute,
    pub(crate) issuer: Option<Box<str>>,
    pub(crate) value: Value,
    /// The value as the request spelt it.
    pub(crate) text: String,
}

impl Request {
    /// A request with the paper's tuple: a subject, an action and a target.
    pub fn new(
        subject: impl Into<Value>,
        action: impl Into<Value>,
        target: impl Into<Value>,
    ) -> Self {
        Self::default()
            .with(Attribute::SUBJECT_ID, subject)
            .with(Attribute::ACTION_ID, action)
            .with(Attribute::RESOURCE_ID, target)
    }

    /// Adds a value to an attribute, beside any that it has.
    #[must_use]
    pub fn with(mut self, attribute: Attribute, value: impl Into<Value>) -> Self {
        self.own.push(Entry::new(attribute, None, value.into()));
        self
    }

    /// Adds a value that `issuer` vouches for.
    #[must_use]
    pub fn with_issued(
        mut self,
        attribute: Attribute,
        issuer: &str,
        value: impl Into<Value>,
    ) -> Self {
        self.own.push(Entry::new(attribute, Some(issuer), value.into()));
        self
    }

    /// The first value of an attribute.
    pub fn get(&self, attribute: &Attribute) -> Option<&Value> {
        self.get_all(attribute).next()
    }

    /// All values of an attribute.
    pub fn get_all<'a>(&'a self, attribute: &Attribute) -> impl Iterator<Item = &'a Value> {
        self.entries()
            .filter(move |entry| entry.attribute == *attribute)
            .flat_map(|entry| &entry.values)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.shared.as_deref().map_or(&[][..], Vec::as_slice).iter().chain(&self.own)
    }

    /// Whether the attribute was given, even if with no value.
    pub(crate) fn has(&self, attribute: &Attribute) -> bool {
        self.entries().any(|entry| entry.attribute == *attribute)
    }

    pub(crate) fn push(&mut self, attribute: Attribute, values: impl IntoIterator<Item = Value>) {
        self.own.push(Entry { attribute, issuer: None, values: values.into_iter().collect() });
    }

    /// Adds the current time, date and dateTime, where the request has none.
    pub(crate) fn set_clock(&mut self, now: SystemTime) {
        let now = Moment::from_system_time(now);
        let values =
            [Datum::Time(now.time_of_day()), Datum::Date(now.start_of_day()), Datum::DateTime(now)];
        for (attribute, value) in Attribute::CLOCK.into_iter().zip(values) {
            if !self.has(&attribute) {
                self.push(attribute, [Value(value)]);
            }
        }
    }

    /// Checks the limits on a request, and says roughly how much work its values are.
    pub(crate) fn weigh(&self) -> Result<usize> {
        let (mut count, mut bytes) = (0, 0);
        for Entry { attribute, values, .. } in self.entries() {
            for size in values.iter().map(Value::size) {
                if size > limits::VALUE_BYTES {
                    let limit = limits::VALUE_BYTES;
                    return Err(Error::invalid(format!(
                        "a value of `{attribute}` is longer than the limit of {limit} bytes"
                    )));
                }
                (count, bytes) = (count + 1, bytes + size);
            }
        }
        check_count(count).map_err(Error::invalid)?;
        Ok(count + bytes / 256)
    }
}

/// Checks how many values one request has.
pub(super) fn check_count(count: usize) -> Result<(), String> {
    if count > limits::REQUEST_VALUES {
        return Err(format!(
            "the request has more than the limit of {} values",
            limits::REQUEST_VALUES
        ));
    }
    Ok(())
}

impl Entry {
    pub(crate) fn new(attribute: Attribute, issuer: Option<&str>, value: Value) -> Self {
        Self { attribute, issuer: issuer.map(Into::into), values: [value].into() }
    }
}

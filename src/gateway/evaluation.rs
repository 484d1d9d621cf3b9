//! Reads one AuthZEN evaluation, and makes a request of it.

use std::ops::Range;

use super::json::{Json, Peek};
use super::properties;
use crate::error::{Error, Result};
use crate::terms::plan::Plan;
use crate::xacml::attribute::Attribute;
use crate::xacml::category::Category;
use crate::xacml::request::{Entry, Request, Values};
use crate::xacml::value::{DataType, Datum, Text, Value};

/// What an error says that a body is not.
pub(super) const REQUEST: &str = "an AuthZEN request";
const TYPE: &str = "urn:espoon:type";
const USUAL_ENTRIES: usize = 8;

const PARTS: [&str; 4] = ["subject", "action", "resource", "context"];
static CATEGORIES: [Category; 4] =
    [Category::Subject, Category::Action, Category::Resource, Category::Environment];
/// The members of each part but the context, which is all properties. Each is required, but the last.
const MEMBERS: [&[&str]; 3] =
    [&["id", "type", "properties"], &["name", "properties"], &["id", "type", "properties"]];
/// The attributes that those required members give.
static REQUIRED: [&[Attribute]; 3] = [
    &[Attribute::SUBJECT_ID, Attribute::fixed(Category::Subject, TYPE)],
    &[Attribute::ACTION_ID],
    &[Attribute::RESOURCE_ID, Attribute::fixed(Category::Resource, TYPE)],
];

/// Anything may be missing, since it may have a default or be one.
pub(super) struct Evaluation {
    /// In the places of [`REQUIRED`].
    required: [[Option<Text>; 2]; 3],
    /// The properties of all its parts.
    entries: Vec<Entry>,
    /// For each part that is given, which of `entries` are its. A default's fault fails only the
    /// evaluations that take that default.
    parts: [Option<Result<Range<usize>>>; 4],
}

impl Evaluation {
    pub(super) fn read(text: &str, plan: &Plan) -> Result<Self> {
        let mut this = Self {
            required: Default::default(),
            entries: Vec::with_capacity(USUAL_ENTRIES),
            parts: Default::default(),
        };
        Json::read(text, REQUEST, |json| {
            json.fields(&PARTS, |json, part| this.read_part(json, plan, part))
        })?;
        Ok(this)
    }

    fn read_part(&mut self, json: &mut Json<'_>, plan: &Plan, part: usize) -> Result<()> {
        let Some(members) = MEMBERS.get(part) else {
            return self.read_properties(json, plan, part);
        };
        self.parts[part] = Some(Ok(0..0));
        json.fields(members, |json, member| {
            if member == REQUIRED[part].len() {
                return self.read_properties(json, plan, part);
            }
            self.required[part][member] = Some(json.string()?.into());
            Ok(())
        })
    }

    fn read_properties(&mut self, json: &mut Json<'_>, plan: &Plan, part: usize) -> Result<()> {
        let (start, first) = (json.clone(), self.entries.len());
        let is_object = json.peek()? == Peek::Object;
        let read = properties::read(json, plan, &CATEGORIES[part], &mut self.entries);
        if read.is_err() {
            if !is_object {
                return read;
            }
            self.entries.truncate(first);
            *json = start;
            json.raw()?;
        }
        // No property may add to an id or a type.
        let reserved = REQUIRED.get(part).copied().unwrap_or_default();
        self.entries
            .extract_if(first.., |entry| reserved.contains(&entry.attribute))
            .for_each(drop);
        self.parts[part] = Some(read.map(|()| first..self.entries.len()));
        Ok(())
    }

    /// The [weight](Entry::weight) of its properties.
    pub(super) fn weight(&self) -> usize {
        self.entries.iter().map(Entry::weight).sum()
    }

    /// A part that it gives replaces that of a batch's `defaults` whole, but for a required member
    /// that it leaves out.
    pub(super) fn into_request(mut self, plan: &Plan, defaults: Option<&Self>) -> Result<Request> {
        for (part, attributes) in REQUIRED.iter().enumerate() {
            for (member, attribute) in attributes.iter().enumerate() {
                let own = self.required[part][member].take();
                let Some(text) = own.or_else(|| defaults?.required[part][member].clone()) else {
                    let name = format_args!("{}.{}", PARTS[part], MEMBERS[part][member]);
                    return Err(Error::invalid(format!("`{name}` is missing")));
                };
                match member {
                    0 => self.add_id(plan, attribute, text, defaults.is_some())?,
                    _ => self.add_type(plan, attribute, &text)?,
                }
            }
        }
        for (part, own) in self.parts.into_iter().enumerate() {
            if let Some(own) = own {
                own?;
            } else if let Some(defaults) = defaults
                && let Some(entries) = defaults.parts[part].clone()
            {
                self.entries.extend_from_slice(&defaults.entries[entries?]);
            }
        }
        Ok(Request { own: self.entries, ..Request::default() })
    }

    fn add_id(&mut self, plan: &Plan, id: &Attribute, text: Text, is_batched: bool) -> Result<()> {
        // The layer converts it, but would fail a whole batch for one that is ambiguous.
        let types = if is_batched { plan.types(id) } else { &[] };
        for data_type in types.iter().filter(|it| **it != DataType::String) {
            Value::interpret(*data_type, text.given())?;
        }
        self.entries.push(Entry::new(id.clone(), None, Value(Datum::String(text))));
        Ok(())
    }

    fn add_type(&mut self, plan: &Plan, attribute: &Attribute, text: &Text) -> Result<()> {
        let (types, mut values) = (plan.types(attribute), Values::new());
        if !types.is_empty() {
            properties::typed(attribute, types, text.given(), &mut values)?;
            self.entries.push(Entry { attribute: attribute.clone(), issuer: None, values });
        }
        Ok(())
    }
}

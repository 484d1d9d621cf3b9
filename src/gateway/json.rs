//! Turns plain JSON into attributes: AuthZEN's properties, a token's claims, and the attributes file.
//!
//! Arrays are bags, nested keys are joined by dots, and each value takes the types in which policies
//! read its attribute. What no policy reads is left out.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::terms::plan::Plan;
use crate::xacml::category::Category;
use crate::xacml::limits::NAME_BYTES;
use crate::xacml::request::{Attribute, Entry, Request, Values};
use crate::xacml::value::{DataType, Value};

const DEPTH: usize = 32;
/// Beyond this, a double no longer tells neighbouring integers apart.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

/// A string that is borrowed unless it has an escape.
#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

/// A struct that must be written as an object. Serde would also take an array.
pub(super) struct Object<T>(pub(super) T);

/// The members of an object, with their values still unread.
#[derive(Default)]
pub(super) struct Members<'a>(pub(super) Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Members<'a> {
    pub(super) fn of(object: &'a RawValue) -> Result<Self> {
        parse(object)
    }

    /// The attributes among them that policies read. It is an error if a value is of none of the
    /// types that they read, since to leave it out could switch off a Deny.
    pub(super) fn entries(&self, plan: &Plan, category: &Category) -> Result<Vec<Entry>> {
        let mut flattening = Flattening { plan, category, entries: Vec::new() };
        for (Text(name), value) in &self.0 {
            flattening.add(&Attribute::named(category, name), value, 0)?;
        }
        Ok(flattening.entries)
    }
}

/// Adds those of `entries` whose attribute the request does not have yet.
pub(super) fn fill(request: &mut Request, mut entries: Vec<Entry>) {
    entries.retain(|entry| !request.has(&entry.attribute));
    request.own.append(&mut entries);
}

/// `text` in each of `types` that it is valid for, which must be at least one.
pub(super) fn typed(
    attribute: &Attribute,
    types: &[DataType],
    text: &str,
    values: &mut Values,
) -> Result<()> {
    let mut is_valid = false;
    for data_type in types {
        let value = match Value::interpret(*data_type, text)? {
            None if *data_type == DataType::Integer => whole(text),
            None if *data_type == DataType::DateTime => with_seconds(text),
            value => value,
        };
        if let Some(value) = value {
            values.push(value);
            is_valid = true;
        }
    }
    match types.first().filter(|_| !is_valid) {
        Some(data_type) => Err(Error::invalid(format!(
            "policies read `{attribute}` as {data_type}, such as `{}`, and its value is none",
            data_type.example()
        ))),
        None => Ok(()),
    }
}

/// JSON has one kind of number, so `5.0` and `1e3` are integers too.
fn whole(text: &str) -> Option<Value> {
    let number: f64 = text.parse().ok()?;
    (number.fract() == 0.0 && number.abs() < EXACT_INTEGERS).then(|| (number as i64).into())
}

/// AuthZEN's own examples leave the seconds out, as in `2025-06-27T18:03-07:00`.
fn with_seconds(text: &str) -> Option<Value> {
    let (minute, zone) = text.split_at_checked(text.find('T')? + "Thh:mm".len())?;
    Value::parse_as(DataType::DateTime, &format!("{minute}:00{zone}")).ok()
}

struct Flattening<'p> {
    plan: &'p Plan,
    category: &'p Category,
    entries: Vec<Entry>,
}

impl Flattening<'_> {
    fn add(&mut self, attribute: &Attribute, value: &RawValue, depth: usize) -> Result<()> {
        if depth > DEPTH || attribute.id().len() > NAME_BYTES {
            return Err(Error::invalid(format!(
                "attributes may nest {DEPTH} deep, and have names of {NAME_BYTES} bytes"
            )));
        }
        let types = self.plan.types(attribute);
        match value.get().as_bytes().first() {
            Some(b'{') if !types.is_empty() => {
                return Err(Error::invalid(format!(
                    "policies read `{attribute}` as a value, and it is an object"
                )));
            }
            Some(b'{') => {
                for (Text(key), value) in Members::of(value)?.0 {
                    let nested = Attribute::named(self.category, &format!("{attribute}.{key}"));
                    self.add(&nested, value, depth + 1)?;
                }
            }
            Some(b'[') => {
                // Even an empty bag has been given, and is not to be filled in.
                if !types.is_empty() {
                    self.entry(attribute);
                }
                for item in parse::<Vec<&RawValue>>(value)? {
                    self.add(attribute, item, depth + 1)?;
                }
            }
            _ if types.is_empty() || value.get() == "null" => {}
            Some(b'"') => {
                typed(attribute, types, &unquote(value)?, &mut self.entry(attribute).values)?;
            }
            _ => typed(attribute, types, value.get(), &mut self.entry(attribute).values)?,
        }
        Ok(())
    }

    fn entry(&mut self, attribute: &Attribute) -> &mut Entry {
        let known = self.entries.iter().rposition(|entry| entry.attribute == *attribute);
        let position = known.unwrap_or_else(|| {
            let (attribute, values) = (attribute.clone(), Default::default());
            self.entries.push(Entry { attribute, issuer: None, values });
            self.entries.len() - 1
        });
        &mut self.entries[position]
    }
}

/// The text of a string. Most have no escape, and need not be read a second time.
fn unquote(string: &RawValue) -> Result<Cow<'_, str>> {
    let inside = string.get().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    match inside.filter(|text| !text.contains('\\')) {
        Some(text) => Ok(text.into()),
        None => parse(string).map(|Text(text)| text),
    }
}

/// The error does not quote the value, since it may be logged.
fn parse<'a, T: Deserialize<'a>>(value: &'a RawValue) -> Result<T> {
    serde_json::from_str(value.get()).map_err(|_| {
        Error::invalid("attributes must be the members of an object, and their text valid Unicode")
    })
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Only<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Only<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_map(Only(PhantomData)).map(Self)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Members<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder;

        impl<'de> Visitor<'de> for InOrder {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                members.collect::<Result<_, _>>().map(Members)
            }
        }

        deserializer.deserialize_map(InOrder)
    }
}

//! Reads requests in the XML of XACML 3.0 and 2.0.

use foldhash::HashSet;

use super::reader::Reader;
use super::tree::Element;
use crate::xacml::category::{ACTION, ENVIRONMENT, RESOURCE, SUBJECT};
use crate::xacml::limits;
use crate::xacml::request::{Attribute, Entry, Request, Returned, check_count};
use crate::xacml::value::{Value, trim};

/// Gathers a request, for this reader and the JSON one.
#[derive(Default)]
pub(super) struct Gathered {
    pub(super) request: Request,
    categories: HashSet<String>,
    values: usize,
}

impl Gathered {
    /// A category that stands twice asks for several decisions, and merging the two would be wrong.
    pub(super) fn begin(&mut self, category: &str) -> Result<(), String> {
        if category.len() > limits::NAME_BYTES {
            return Err(format!(
                "a category is longer than the limit of {} bytes",
                limits::NAME_BYTES
            ));
        }
        if self.categories.insert(category.to_owned()) {
            return Ok(());
        }
        Err(format!(
            "the category `{category}` is repeated, which belongs to the multiple decision profile and is not supported"
        ))
    }

    /// Takes each value with its spelling.
    pub(super) fn add(
        &mut self,
        attribute: Attribute,
        issuer: Option<&str>,
        returned: bool,
        values: Vec<(Value, &str)>,
    ) -> Result<(), String> {
        let longest = attribute.id().len().max(issuer.map_or(0, str::len));
        if longest > limits::NAME_BYTES {
            return Err(format!(
                "an attribute's id or issuer is longer than the limit of {} bytes",
                limits::NAME_BYTES
            ));
        }
        self.values += values.len().max(1);
        check_count(self.values)?;
        let is_scope = attribute.id().starts_with("urn:oasis:names:tc:xacml:")
            && attribute.id().ends_with(":resource:scope");
        if is_scope && values.iter().any(|(_, text)| trim(text) != "Immediate") {
            return Err(format!(
                "`{attribute}` belongs to the multiple decision profile, which is not supported"
            ));
        }
        let issuer: Option<Box<str>> = issuer.map(Into::into);
        if returned {
            self.request.returned.extend(values.iter().map(|(value, text)| Returned {
                attribute: attribute.clone(),
                issuer: issuer.clone(),
                value: value.clone(),
                text: (*text).to_owned(),
            }));
        }
        self.request.own.push(Entry {
            attribute,
            issuer,
            values: values.into_iter().map(|(value, _)| value).collect(),
        });
        Ok(())
    }
}

impl Reader<'_> {
    pub(super) fn request(&mut self, root: &Element) -> Option<Request> {
        let mut gathered = Gathered::default();
        for child in self.content(root, &["ReturnPolicyIdList", "CombinedDecision"]) {
            let category = match (&*child.name, self.legacy) {
                ("RequestDefaults", false) => continue,
                ("Attributes", false) => self.required(child, "Category"),
                ("Subject", true) => Some(child.attribute("SubjectCategory").map_or(SUBJECT, trim)),
                ("Resource", true) => Some(RESOURCE),
                ("Action", true) => Some(ACTION),
                ("Environment", true) => Some(ENVIRONMENT),
                _ => self.unexpected(child),
            };
            let Some(category) = category else { continue };
            // XACML 2.0 merges the subjects of one category.
            if &*child.name == "Subject" {
                gathered.categories.remove(category);
            }
            self.ok(child, gathered.begin(category))?;
            self.attributes(child, category, &mut gathered);
        }
        self.flag(root, "ReturnPolicyIdList")?;
        Some(Request { combined: self.flag(root, "CombinedDecision")?, ..gathered.request })
    }

    pub(super) fn attributes(
        &mut self,
        element: &Element,
        category: &str,
        gathered: &mut Gathered,
    ) -> Option<()> {
        let mut children =
            self.content(element, &[if self.legacy { "SubjectCategory" } else { "Category" }]);
        // Only an AttributeSelector could read content, and no accepted policy has one.
        children.retain(|child| !matches!(&*child.name, "Content" | "ResourceContent"));
        let read = self.each(children, "Attribute", |reader, element| {
            // Past the limit, that has been reported once.
            (gathered.values <= limits::REQUEST_VALUES).then_some(())?;
            let id = reader.required(element, "AttributeId");
            let children = reader.content(
                element,
                &[
                    "AttributeId",
                    "Issuer",
                    if reader.legacy { "DataType" } else { "IncludeInResult" },
                ],
            );
            let values = reader.each(children, "AttributeValue", |reader, value| {
                let data_type = reader.data_type(if reader.legacy { element } else { value })?;
                Some((reader.value(value, data_type)?, value.text.as_str()))
            })?;
            let (attribute, returned) = (
                Attribute::new(category.to_owned(), id?.to_owned()),
                reader.flag(element, "IncludeInResult")?,
            );
            reader
                .ok(element, gathered.add(attribute, element.attribute("Issuer"), returned, values))
        });
        read.map(drop)
    }
}

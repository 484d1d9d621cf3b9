//! The attributes file, which fills in what a request lacks.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::followed::{Followed, where_in};
use super::json::{self, Members, Object, Text};
use crate::error::{Error, Result};
use crate::terms::plan::Plan;
use crate::xacml::category::Category;
use crate::xacml::request::{Attribute, Request};
use crate::xacml::value::Value;

const FORM: &str = r#"{"subject": {ID: {NAME: VALUE}}, "resource": {ID: {NAME: VALUE}}}"#;

/// By default there is no file.
#[derive(Default)]
pub(crate) struct Directory(Option<Followed<Listing>>);

/// An object of attributes for each id.
type Rows = HashMap<String, Box<RawValue>>;

struct Listing {
    subject: Rows,
    resource: Rows,
}

/// The file, in which an id may stand twice.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written<'a> {
    #[serde(default, borrow)]
    subject: Members<'a>,
    #[serde(default, borrow)]
    resource: Members<'a>,
}

impl Directory {
    pub(crate) async fn follow(path: &Path) -> Result<Self> {
        Ok(Self(Some(Followed::start(path, read).await?)))
    }

    /// A value that policies cannot read is the file's fault, so it fails as unavailable.
    pub(super) fn fill(&self, plan: &Plan, request: &mut Request) -> Result<()> {
        let Some(listing) = self.0.as_ref().map(Followed::current) else { return Ok(()) };
        let parts = [
            (&listing.subject, Attribute::SUBJECT_ID, &Category::Subject),
            (&listing.resource, Attribute::RESOURCE_ID, &Category::Resource),
        ];
        for (rows, id, category) in parts {
            let mut entries = Vec::new();
            for row in request.get_all(&id).filter_map(|id| find(rows, id)) {
                let found = Members::of(row).and_then(|members| members.entries(plan, category));
                entries.extend(found.map_err(|cause| {
                    Error::unavailable(format!("the attributes file is at fault: {cause}"))
                })?);
            }
            json::fill(request, entries);
        }
        Ok(())
    }
}

fn find<'a>(rows: &'a Rows, id: &Value) -> Option<&'a RawValue> {
    id.normal().map_or_else(|| rows.get(&id.to_string()), |id| rows.get(id)).map(|row| &**row)
}

fn read(bytes: &[u8]) -> Result<Listing, String> {
    let Object(Written { subject, resource }) = serde_json::from_slice(bytes).map_err(|error| {
        format!("{}: the file must be JSON of the form {FORM}", where_in(&error))
    })?;
    Ok(Listing { subject: check(subject)?, resource: check(resource)? })
}

/// Files each row under its id in NFC, since policies take all spellings of an id for one.
fn check(Members(rows): Members<'_>) -> Result<Rows, String> {
    let (mut checked, no_policies) = (Rows::with_capacity(rows.len()), Plan::default());
    for (Text(id), row) in rows {
        let entries =
            Members::of(row).and_then(|all| all.entries(&no_policies, &Category::Subject));
        entries.map_err(|cause| format!("{cause}: the file's form is {FORM}"))?;
        let id = Value::from(&*id);
        if checked.insert(id.normal().unwrap_or_default().into(), row.to_owned()).is_some() {
            return Err("an id stands twice, perhaps in two spellings of Unicode".into());
        }
    }
    Ok(checked)
}

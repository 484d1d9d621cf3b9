//! The attributes file, which fills in what a request lacks.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::followed::Followed;
use super::json::Json;
use super::properties;
use crate::error::{Error, Result};
use crate::terms::plan::Plan;
use crate::xacml::attribute::Attribute;
use crate::xacml::category::Category;
use crate::xacml::request::Request;
use crate::xacml::value::{Text, Value};

const FORM: &str =
    r#"JSON of the form {"subject": {ID: {NAME: VALUE}}, "resource": {ID: {NAME: VALUE}}}"#;

/// By default there is no file.
#[derive(Default)]
pub(crate) struct Directory(Option<Followed<Listing>>);

/// An object of attributes for each id.
type Rows = HashMap<String, Box<str>>;

#[derive(Default)]
struct Listing {
    subject: Rows,
    resource: Rows,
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
                entries.extend(properties::of(row, plan, category).map_err(|cause| {
                    Error::unavailable(format!("the attributes file is at fault: {cause}"))
                })?);
            }
            properties::fill(request, entries);
        }
        Ok(())
    }
}

fn find<'a>(rows: &'a Rows, id: &Value) -> Option<&'a str> {
    id.normal().map_or_else(|| rows.get(&id.to_string()), |id| rows.get(id)).map(|row| &**row)
}

fn read(bytes: &[u8]) -> Result<Listing, String> {
    let text = str::from_utf8(bytes).map_err(|_| "the file is not UTF-8")?;
    let (mut listing, mut seen) = (Listing::default(), HashSet::new());
    let read = Json::read(text, FORM, |json| {
        json.members(str::to_owned, |json, part| match &*part {
            _ if !seen.insert(part.clone()) => {
                Err(json.fault(format_args!("`{part}` stands twice")))
            }
            "subject" => read_rows(json, &mut listing.subject),
            "resource" => read_rows(json, &mut listing.resource),
            _ => Err(json.fault("it has some other member")),
        })
    });
    read.map(|()| listing).map_err(|error| error.to_string())
}

/// Files each row under its id in NFC, since policies take all spellings of an id for one.
fn read_rows(json: &mut Json<'_>, rows: &mut Rows) -> Result<()> {
    let no_policies = Plan::default();
    json.members(
        |id| Text::from(id),
        |json, id| {
            properties::read(&mut json.clone(), &no_policies, &Category::Subject, &mut Vec::new())?;
            match rows.insert(id.normal().into(), json.raw()?.into()) {
                Some(_) => {
                    Err(json.fault("an id stands twice, perhaps in two spellings of Unicode"))
                }
                None => Ok(()),
            }
        },
    )
}

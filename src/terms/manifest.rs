//! The manifest: what clients must encode for the deployed policies.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Encoding;
use crate::error::{Error, Result};
use crate::format;
use crate::scheme::hash::{hash, shorten};
use crate::xacml::model::Selector;
use crate::xacml::request::Attribute;
use crate::xacml::value::DataType;

/// A set, so it grows with the kinds of test in use and not with the number of policies.
pub(crate) type Manifest = BTreeSet<Need>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Need {
    /// Terms of this encoding.
    Terms(Source, Encoding),
    /// No terms, but an obligation reads the attribute.
    Attribute(Source),
    /// The outcome of the expression in this XML.
    Derived(String),
    /// The dummy terms on which padded conditions rely.
    Cover,
    /// Dummy terms up to a size class.
    Padding,
}

impl Need {
    /// Each policy's record lists these, which lets compaction drop what no policy needs.
    pub(crate) fn digest(&self) -> Result<[u8; 8]> {
        Ok(shorten(&hash("espoon/1/need", &[&format::encode_bare(self)?])))
    }
}

/// A [`Selector`] as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Source {
    category: String,
    id: String,
    issuer: Option<String>,
    data_type: String,
}

impl From<&Selector> for Source {
    fn from(Selector { attribute, data_type, issuer }: &Selector) -> Self {
        Self {
            category: attribute.category().into(),
            id: attribute.id().into(),
            issuer: issuer.clone(),
            data_type: data_type.uri().into(),
        }
    }
}

impl TryFrom<Source> for Selector {
    type Error = Error;

    fn try_from(Source { category, id, issuer, data_type }: Source) -> Result<Self> {
        let data_type = DataType::from_uri(&data_type).map_err(Error::invalid)?;
        Ok(Self { attribute: Attribute::new(category, id), data_type, issuer })
    }
}

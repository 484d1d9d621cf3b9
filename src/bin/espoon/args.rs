//! Arguments that several commands share.

use std::path::PathBuf;

use espoon::internal::question::Words;
use espoon::{DeployOptions, Policies, Ranges};

use crate::{Result, output};

#[derive(clap::Args)]
pub(crate) struct Encoding {
    /// How comparisons are encoded
    #[arg(long, value_enum, default_value = "prefixes")]
    ranges: RangesArg,
    /// Pad with dummies to size classes
    #[arg(long, value_enum, value_delimiter = ',', value_name = "WHAT")]
    pad: Vec<Pad>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum RangesArg {
    /// Padded bit prefixes
    Prefixes,
    /// The paper's bag of bits, from which the provider can read constants and values
    Bits,
    /// The PIP compares, and the provider learns only the outcome
    Derived,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Pad {
    Conditions,
    Requests,
}

impl Encoding {
    pub(crate) fn options(&self) -> DeployOptions {
        let ranges = match self.ranges {
            RangesArg::Prefixes => Ranges::Prefixes,
            RangesArg::Bits => Ranges::Bits,
            RangesArg::Derived => Ranges::Derived,
        };
        let options = DeployOptions::new().ranges(ranges);
        options
            .pad_conditions(self.pad.contains(&Pad::Conditions))
            .pad_requests(self.pad.contains(&Pad::Requests))
    }
}

#[derive(clap::Args)]
#[group(required = true)]
pub(crate) struct Question {
    /// An XACML request in XML or JSON, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["subject", "action", "resource", "attr"])]
    pub(crate) request: Option<PathBuf>,
    /// Who asks
    #[arg(long)]
    subject: Option<String>,
    /// What they want to do
    #[arg(long)]
    action: Option<String>,
    /// What they want to do it to
    #[arg(long)]
    resource: Option<String>,
    /// Another attribute; repeat it for more. The policies supply the category and the type, and
    /// the last part of a long id is enough
    #[arg(long, value_name = "[CATEGORY:]ID[:TYPE]=VALUE")]
    attr: Vec<String>,
}

impl Question {
    pub(crate) fn words(self) -> Words {
        Words { tuple: [self.subject, self.action, self.resource], attributes: self.attr }
    }
}

/// Reads policies, and prints their warnings.
pub(crate) fn read_policies(paths: &[PathBuf]) -> Result<Policies> {
    let policies = Policies::read(paths)?;
    policies.warnings().iter().for_each(output::remark);
    Ok(policies)
}

use serde_json::json;

use crate::home::Home;
use crate::{Result, output};

/// Merge the index, and drop from it and from the manifest what no policy needs any more
#[derive(clap::Args)]
#[command(after_help = "Example:\n  espoon compact")]
pub(crate) struct Args;

impl Args {
    pub(crate) async fn run(self, home: &Home) -> Result {
        let revision = home.admin().await?.compact().await?.revision;
        output::result(
            home,
            json!({ "revision": revision }),
            [format!("revision {revision}: compacted")],
        )
    }
}

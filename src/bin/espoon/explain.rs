use std::path::PathBuf;

use espoon::internal::command::{Plain, read_request};
use serde_json::json;

use crate::args::{Question, read_policies};
use crate::home::Home;
use crate::{Result, output};

/// Show why a request gets its decision, in plaintext on the admin's side
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  espoon explain --subject nurse-3 --action GET --resource /records/general/1 \\\n    --attr role=nurse --attr location=HR-WARD --attr hour=20 policies/"
)]
pub(crate) struct Args {
    #[command(flatten)]
    question: Question,
    /// Files or folders; without any, the deployed policies
    #[arg(value_name = "POLICY")]
    policies: Vec<PathBuf>,
}

impl Args {
    pub(crate) async fn run(self, home: &Home) -> Result {
        let plain = match &self.policies[..] {
            [] => Plain::deployed(&home.admin().await?).await?,
            paths => Plain::of(&read_policies(paths)?)?,
        };
        let (request, warnings) = match &self.question.request {
            Some(path) => (read_request(path)?, Vec::new()),
            None => self.question.words().request_for(&plain)?,
        };
        warnings.iter().for_each(output::warning);
        let explanation = plain.explain(request);
        let lines: Vec<&str> = explanation.lines().collect();
        output::result(home, json!({ "decision": lines[0], "explanation": lines[1..] }), &lines)
    }
}

//! Keeps an embedded decision point level with a folder.
//!
//! The folder is polled. File-system events miss a symlink swapped above the folder, which is how
//! Kubernetes and most release tools publish files.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use tokio::task::JoinHandle;

use super::supply::Supply;
use crate::admin::{Admin, DeployOptions};
use crate::blocking;
use crate::client::{Client, embed};
use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::policies::Policies;
use crate::xacml::files;

pub(crate) const POLL: Duration = Duration::from_millis(400);
/// A folder that did not load is tried again even if it looks the same: the cause may have passed.
pub(crate) const RETRY: Duration = Duration::from_secs(10);

pub(super) struct Watcher {
    task: JoinHandle<()>,
    required: Required,
}

/// The supply of each layer that takes no policies which read more.
type Required = Arc<Mutex<Vec<Supply>>>;

impl Watcher {
    /// From now on, a folder does not load if its policies read what `supply` lacks.
    pub(super) fn require(&self, supply: Supply) {
        self.required.lock().unwrap_or_else(PoisonError::into_inner).push(supply);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Changes whenever a file does: its path, length and time, and which file that path leads to.
pub(crate) type Stamp = (PathBuf, u64, SystemTime, Identity);

/// The stamp of each policy file, whether it is in the library, and what could not be listed.
type Fingerprint = (Vec<(Option<Stamp>, bool)>, Vec<Diagnostic>);

/// A folder of policies, or one file, and its library.
#[derive(Clone)]
pub(super) struct Folder {
    path: PathBuf,
    library: Vec<PathBuf>,
}

impl Folder {
    pub(super) fn new(
        path: impl AsRef<Path>,
        library: impl IntoIterator<Item = impl AsRef<Path>>,
    ) -> Self {
        let library = library.into_iter().map(|path| path.as_ref().to_owned()).collect();
        Self { path: path.as_ref().to_owned(), library }
    }

    pub(super) async fn read(&self) -> Result<Policies> {
        let Self { path, library } = self.clone();
        let policies = blocking::run(move || Policies::read_with_library([path], library)).await?;
        policies.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(policies)
    }

    /// `None` if the folder changed meanwhile, since what was read may mix two sets.
    async fn read_steady(&self, seen: &Fingerprint) -> Result<Option<Policies>> {
        let policies = self.read().await;
        if self.fingerprint().await? == *seen { policies.map(Some) } else { Ok(None) }
    }

    async fn fingerprint(&self) -> Result<Fingerprint> {
        let Self { path, library } = self.clone();
        blocking::run(move || {
            let mut problems = Vec::new();
            let files = files::find_with_library(&[path], &library, &mut problems).into_iter();
            Ok((files.map(|(file, in_library)| (stamp(&file), in_library)).collect(), problems))
        })
        .await
    }
}

pub(super) async fn start(folder: Folder) -> Result<(Client, Watcher)> {
    loop {
        let seen = folder.fingerprint().await?;
        if let Some(policies) = folder.read_steady(&seen).await? {
            let (client, admin) = embed(&policies, DeployOptions::new()).await?;
            let required = Required::default();
            let task = tokio::spawn(follow(folder, admin, required.clone(), seen));
            return Ok((client, Watcher { task, required }));
        }
    }
}

async fn follow(folder: Folder, admin: Admin, required: Required, mut handled: Fingerprint) {
    let (mut last, mut retry) = (handled.clone(), None::<Instant>);
    loop {
        tokio::time::sleep(POLL).await;
        let Ok(seen) = folder.fingerprint().await else { continue };
        // A folder that is being written to is left until it has stood still for one poll.
        let is_steady = std::mem::replace(&mut last, seen) == last;
        if !is_steady || (last == handled && retry.is_none_or(|when| Instant::now() < when)) {
            continue;
        }
        let outcome = match reload(&folder, &admin, &required, &last).await {
            Ok(false) => continue,
            Ok(true) => "loaded",
            Err(error) => {
                tracing::error!(%error, "the policy folder does not load; the last good set stays in force");
                "failed"
            }
        };
        metrics::counter!("espoon_layer_reloads_total", "outcome" => outcome).increment(1);
        (handled, retry) = (last.clone(), (outcome == "failed").then(|| Instant::now() + RETRY));
    }
}

async fn reload(
    folder: &Folder,
    admin: &Admin,
    required: &Required,
    seen: &Fingerprint,
) -> Result<bool> {
    let Some(policies) = folder.read_steady(seen).await? else { return Ok(false) };
    for supply in required.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        supply.check(&policies)?;
    }
    let report = admin.deploy_with(&policies, DeployOptions::new().prune(true)).await?;
    tracing::info!(revision = report.revision, "the policy folder has been reloaded");
    report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    for id in &report.dormant {
        tracing::warn!(
            id,
            "nothing refers to this policy any more; it has no effect now, but will be a root after a restart"
        );
    }
    Ok(true)
}

pub(crate) fn stamp(file: &Path) -> Option<Stamp> {
    let metadata = file.metadata().ok()?;
    Some((file.into(), metadata.len(), metadata.modified().ok()?, identity(file, &metadata)))
}

/// The device, the inode, and when that last changed. Unlike the time of modification, a copy
/// cannot preserve this one.
#[cfg(unix)]
type Identity = (u64, u64, i64, i64);

#[cfg(unix)]
fn identity(_: &Path, metadata: &std::fs::Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
}

/// The real path.
#[cfg(not(unix))]
type Identity = PathBuf;

#[cfg(not(unix))]
fn identity(file: &Path, _: &std::fs::Metadata) -> Identity {
    files::real(file)
}

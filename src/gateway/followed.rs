//! What a file holds, read again whenever the file changes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};

use crate::blocking;
use crate::error::{Error, Result};
use crate::layer::watch::{POLL, RETRY, Stamp, stamp};

pub(super) struct Followed<T>(Arc<ArcSwap<T>>);

/// Its error is logged, so it must not quote the file.
type Parse<T> = fn(&[u8]) -> Result<T, String>;

impl<T: Send + Sync + 'static> Followed<T> {
    /// Fails if the file does not load now. Later, the last good content stays in force.
    pub(super) async fn start(path: &Path, parse: Parse<T>) -> Result<Self> {
        let seen = stamp(path);
        let content = Arc::new(ArcSwap::from_pointee(load(path.into(), parse).await?));
        tokio::spawn(follow(path.into(), parse, seen, Arc::downgrade(&content)));
        Ok(Self(content))
    }

    pub(super) fn current(&self) -> Guard<Arc<T>> {
        self.0.load()
    }
}

async fn follow<T: Send + Sync + 'static>(
    path: PathBuf,
    parse: Parse<T>,
    mut seen: Option<Stamp>,
    content: Weak<ArcSwap<T>>,
) {
    // A file that could not be read may be readable later with no change to it.
    let mut failed: Option<Instant> = None;
    while let Some(content) = content.upgrade() {
        tokio::time::sleep(POLL).await;
        let file = path.clone();
        let Ok(now) = blocking::run(move || Ok(stamp(&file))).await else { continue };
        let is_due = failed.is_some_and(|failed| failed.elapsed() >= RETRY);
        if std::mem::replace(&mut seen, now) == seen && !is_due {
            continue;
        }
        let loaded = load(path.clone(), parse).await;
        failed = loaded.is_err().then(Instant::now);
        match loaded {
            Ok(loaded) => {
                content.store(loaded.into());
                tracing::info!(file = %path.display(), "a file has been reloaded");
            }
            Err(error) => {
                tracing::error!(%error, "a file does not load; its last good content stays in force")
            }
        }
    }
}

async fn load<T: Send + 'static>(path: PathBuf, parse: Parse<T>) -> Result<T> {
    blocking::run(move || {
        let bytes = std::fs::read(&path).map_err(|error| Error::io(&path, error))?;
        parse(&bytes).map_err(|cause| Error::invalid(format!("{}: {cause}", path.display())))
    })
    .await
}

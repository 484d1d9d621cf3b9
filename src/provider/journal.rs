//! Writes decisions to the audit log. Those that wait together share one transaction.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::store::Backend;
use crate::error::{Error, Result};
use crate::format;
use crate::sealed::{AuditEvent, AuditRecord, Blob, Id, unix_time};

const QUEUE: usize = 1024;

type Job = (Vec<Vec<u8>>, oneshot::Sender<Result<()>>);

pub(super) struct Journal(mpsc::Sender<Job>);

impl Journal {
    pub(super) fn start(runtime: &tokio::runtime::Handle, store: Arc<dyn Backend>) -> Self {
        let (sender, mut receiver) = mpsc::channel::<Job>(QUEUE);
        runtime.spawn(async move {
            let mut jobs = Vec::new();
            while receiver.recv_many(&mut jobs, QUEUE).await > 0 {
                let (entries, waiters): (Vec<_>, Vec<_>) = jobs.drain(..).unzip();
                let result = store.append(entries.into_iter().flatten().collect()).await;
                waiters.into_iter().for_each(|waiter| _ = waiter.send(result.clone()));
            }
        });
        Self(sender)
    }

    /// Returns once the entries are durable.
    pub(super) async fn append(&self, entries: Vec<Vec<u8>>) -> Result<()> {
        let stopped = || Error::unavailable("the audit log's writer has stopped");
        let (sender, receiver) = oneshot::channel();
        self.0.send((entries, sender)).await.map_err(|_| stopped())?;
        receiver.await.map_err(|_| stopped())?
    }
}

/// The body of an entry for something that happens now.
pub(super) fn entry(
    revision: u64,
    key: Id,
    event: AuditEvent,
    note: Option<Blob>,
) -> Result<Vec<u8>> {
    format::encode(&AuditRecord { time: unix_time(), revision, key, event, note })
}

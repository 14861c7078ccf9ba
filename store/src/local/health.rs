//! Whether a node's disk takes shards, and whether its scrub gets on.
//!
//! A fault is always what the latest check has found, so it ends when the disk is well again. A
//! check writes only after a write has failed, so that an idle disk stays idle.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::LocalStore;
use crate::disk::Table;
use crate::write_id::WriteId;

const CHECK_PERIOD: Duration = Duration::from_secs(2);
/// A disk that takes this long for a check counts as failing.
const CHECK_TIMEOUT: Duration = Duration::from_secs(30);
/// What a check writes. The id of a real write is random.
const PROBE: (WriteId, &[u8]) = (WriteId(0), &[0; 4096]);

#[derive(Clone, Debug, Default)]
pub struct Health {
    /// The bytes of shards that the disk would still take, if its file system says.
    pub room: Option<u64>,
    pub disk_fault: Option<DiskFault>,
    /// The first error of the last repair pass, unless a shard has been rebuilt since.
    pub repair_fault: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskFault {
    #[error("is full")]
    Full,
    #[error("is failing: {0}")]
    Failing(String),
}

impl From<io::Error> for DiskFault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Failing(error.to_string()),
        }
    }
}

impl LocalStore {
    /// Returns at once, even if the disk hangs.
    pub fn health(&self) -> Health {
        self.state.lock().health.clone()
    }

    /// Runs for ever, and keeps [`Self::health`] up to date.
    pub async fn watch_disk(self: Arc<Self>) {
        loop {
            let mut check = pin!(self.run_blocking(Self::check_disk));
            let outcome = loop {
                match timeout(CHECK_TIMEOUT, &mut check).await {
                    Ok(outcome) => break outcome,
                    Err(_) => self.note_check(Err(io::Error::other("it does not respond"))),
                }
            };
            self.note_check(outcome);
            sleep(CHECK_PERIOD).await;
        }
    }

    pub(crate) fn note_repair_fault(&self, fault: Option<String>) {
        self.state.lock().health.repair_fault = fault;
    }

    /// Passes on the error of a write, and has the next check try one of its own.
    pub(super) fn note_failed_write(&self, error: io::Error) -> io::Error {
        self.state.lock().has_write_failed = true;
        error
    }

    /// Returns the room that is left.
    fn check_disk(&self) -> io::Result<Option<u64>> {
        let room = self.disk.room()?;
        if room == Some(0) {
            return Err(ErrorKind::StorageFull.into());
        }
        if std::mem::take(&mut self.state.lock().has_write_failed) {
            self.probe().map_err(|error| self.note_failed_write(error))?;
        }
        Ok(room)
    }

    /// Does all that a put does to the disk, and leaves nothing behind.
    fn probe(&self) -> io::Result<()> {
        let ((id, bytes), disk) = (PROBE, &self.disk);
        let written = disk
            .begin(id)
            .and_then(|()| disk.write(id, 0, bytes))
            .and_then(|()| disk.seal(id, bytes.len() as u64))
            .and_then(|()| disk.change(Table::Metadata, &[]));
        written.and(disk.remove_staged(id)).and(disk.remove_shard(id))
    }

    fn note_check(&self, outcome: io::Result<Option<u64>>) {
        let (room, fault) = match outcome {
            Ok(room) => (room, None),
            Err(error) => (Some(0), Some(DiskFault::from(error))),
        };
        self.metrics.room.set(room.map_or(f64::INFINITY, |bytes| bytes as f64));
        self.metrics.disk_full.set((fault == Some(DiskFault::Full)).into());
        self.metrics.disk_failing.set(matches!(fault, Some(DiskFault::Failing(_))).into());
        let before = {
            let health = &mut self.state.lock().health;
            health.room = room;
            std::mem::replace(&mut health.disk_fault, fault.clone())
        };
        match fault {
            _ if fault == before => {}
            Some(fault) => warn!("the store's disk {fault}"),
            None => {
                info!("the store's disk takes shards again");
                self.note_repair_fault(None);
                self.wake_scrub();
            }
        }
    }
}

//! The cache's folder: how much it may hold, and whether it can be written.

use std::fs::{self};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::budget::{Budget, Lease};
use floodway_http::durable;
use floodway_http::log_throttle::LogThrottle;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::body_file::{BodyFile, Handle, StoredFiles};
use crate::settings::Disk;

const DEFAULT_BYTES: u64 = 20 << 30;
/// Of a large body that no record names yet.
const EXTENSION: &str = "body";

pub(crate) struct Folder {
    path: PathBuf,
    pub budget: Arc<Budget>,
    /// Its size where the settings give none.
    pub default_bytes: u64,
    /// How many files it may have. A file system can run out of them before its space.
    pub(super) max_files: u64,
    pub(super) stored_files: Arc<StoredFiles>,
    next_name: AtomicU64,
    /// Whether the unrecorded bodies of an earlier run are gone.
    is_cleared: Arc<Mutex<bool>>,
    /// Why the last write failed, and whether the log says so.
    failure: Mutex<Option<(String, bool)>>,
    log_throttle: LogThrottle,
}

impl Folder {
    /// `bytes` and `files` are what an earlier run has left in it, and count as free. A folder that
    /// cannot be written now is tried again for each body.
    pub(crate) fn open(disk: &Disk, [bytes, files]: [u64; 2]) -> Self {
        let is_cleared = Arc::default();
        let prepared = prepare(&disk.folder, &is_cleared);
        let space = disk.folder.ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
        let free = space.as_ref().map_or(0, |it| it.f_bavail.saturating_mul(it.f_frsize));
        let default_bytes = DEFAULT_BYTES.min(free.saturating_add(bytes) / 2);
        // A file system with no limit on files reports none at all.
        let free_files = space.filter(|it| it.f_files > 0).map_or(u64::MAX, |it| it.f_favail);
        let folder = Self {
            path: disk.folder.clone(),
            budget: Budget::new(disk.bytes.unwrap_or(default_bytes)),
            default_bytes,
            max_files: free_files.saturating_add(files) / 2,
            stored_files: Arc::default(),
            // A body keeps its name across restarts, so no run may use another's.
            next_name: AtomicU64::new(rand::random()),
            is_cleared,
            failure: Mutex::default(),
            log_throttle: LogThrottle::default(),
        };
        folder.log_result(prepared.as_ref().copied());
        folder
    }

    pub(crate) async fn create(&self, lease: Lease) -> io::Result<(Arc<BodyFile>, Handle)> {
        let name = self.next_name.fetch_add(1, Relaxed);
        let (folder, is_cleared) = (self.path.clone(), self.is_cleared.clone());
        spawn_blocking(move || {
            prepare(&folder, &is_cleared)?;
            BodyFile::create(folder.join(format!("{name:016x}.{EXTENSION}")), name, lease)
        })
        .await?
    }

    /// Logs when the disk stops taking copies and when it takes them again. The warning is
    /// throttled, since a nearly full disk does both all the time.
    pub(crate) fn log_result(&self, result: Result<(), &io::Error>) {
        let (folder, mut failure) = (self.path.display(), self.failure.lock());
        let was_logged = failure.take().is_some_and(|(_, is_logged)| is_logged);
        match result {
            Err(error) => {
                let is_news = !was_logged && self.log_throttle.is_due();
                if is_news {
                    tracing::warn!(
                        "cannot write to {folder}: {error}; large files pass through uncached, and \
                         new copies will not outlast a restart"
                    );
                }
                *failure = Some((error.to_string(), was_logged || is_news));
            }
            Ok(()) if was_logged => tracing::info!("{folder} takes large files again"),
            Ok(()) => {}
        }
    }

    /// Why the last write failed, if it did.
    pub(super) fn failure(&self) -> Option<String> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }
}

/// Makes a folder that only the node's own user may read.
pub(super) fn make_folder(path: &Path) -> io::Result<()> {
    durable::make_folder(path, 0o700)
}

/// Makes the folder, and removes the bodies of an earlier run whose heads were only in its memory.
fn prepare(folder: &Path, is_cleared: &Mutex<bool>) -> io::Result<()> {
    make_folder(folder)?;
    let mut is_cleared = is_cleared.lock();
    if !*is_cleared {
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                fs::remove_file(path)?;
            }
        }
        *is_cleared = true;
    }
    Ok(())
}

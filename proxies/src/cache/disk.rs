//! The folder that holds large bodies, one file each.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, IoSliceMut};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use floodway_http::budget::{Budget, Lease};
use floodway_http::descriptors;
use floodway_http::descriptors::DescriptorPermit;
use floodway_http::log_throttle::LogThrottle;
use parking_lot::Mutex;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::task::spawn_blocking;

use crate::settings::Disk;

const DEFAULT_BYTES: u64 = 20 << 30;
const EXTENSION: &str = "body";

pub(crate) struct Folder {
    path: PathBuf,
    pub budget: Arc<Budget>,
    /// Its size where the settings give none.
    pub default_bytes: u64,
    files_made: AtomicU64,
    /// Whether the bodies of an earlier run are gone.
    is_cleared: Arc<Mutex<bool>>,
    /// Whether the last line in the log said that writing fails.
    is_failing: AtomicBool,
    log_throttle: LogThrottle,
}

impl Folder {
    /// A folder that cannot be written now is tried again for each large body.
    pub(crate) fn open(disk: &Disk) -> Self {
        let is_cleared = Arc::default();
        let prepared = prepare(&disk.folder, &is_cleared);
        let space = disk.folder.ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
        let free = space.map_or(0, |space| space.f_bavail.saturating_mul(space.f_frsize));
        let default_bytes = DEFAULT_BYTES.min(free / 2);
        let folder = Self {
            path: disk.folder.clone(),
            budget: Budget::new(disk.bytes.unwrap_or(default_bytes)),
            default_bytes,
            files_made: AtomicU64::new(0),
            is_cleared,
            is_failing: AtomicBool::new(false),
            log_throttle: LogThrottle::default(),
        };
        folder.log_result(prepared.as_ref().copied());
        folder
    }

    pub(crate) async fn create(&self, lease: Lease) -> io::Result<(Arc<BodyFile>, Handle)> {
        let name = format!("{}.{EXTENSION}", self.files_made.fetch_add(1, Relaxed));
        let (folder, is_cleared) = (self.path.clone(), self.is_cleared.clone());
        spawn_blocking(move || {
            prepare(&folder, &is_cleared)?;
            let path = folder.join(name);
            let handle =
                Handle::open(File::options().read(true).write(true).create_new(true), &path)?;
            let open = Mutex::new(Arc::downgrade(&handle.0));
            Ok((
                Arc::new(BodyFile { path, lease: Mutex::new(lease), open, is_external: false }),
                handle,
            ))
        })
        .await?
    }

    /// Logs when the disk stops taking bodies and when it takes them again. The warning is
    /// throttled, since a nearly full disk does both all the time.
    pub(crate) fn log_result(&self, result: Result<(), &io::Error>) {
        let folder = self.path.display();
        match result {
            Err(error) if !self.is_failing.load(Relaxed) && self.log_throttle.is_due() => {
                self.is_failing.store(true, Relaxed);
                tracing::warn!(
                    "cannot write to {folder}: {error}; large files pass through uncached"
                );
            }
            Ok(()) if self.is_failing.swap(false, Relaxed) => {
                tracing::info!("{folder} takes large files again")
            }
            _ => {}
        }
    }
}

/// Makes the folder, and removes the bodies of an earlier run, whose heads were only in its memory.
fn prepare(folder: &Path, is_cleared: &Mutex<bool>) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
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

/// A body's file, removed when no copy and no reader needs it any more.
pub(crate) struct BodyFile {
    path: PathBuf,
    pub lease: Mutex<Lease>,
    /// All readers share one descriptor, which is closed while nobody reads.
    open: Mutex<Weak<OpenFile>>,
    is_external: bool,
}

impl BodyFile {
    /// A file outside the cache's folder. It takes none of the cache's room, and is never removed.
    pub(super) fn external(path: PathBuf) -> Arc<Self> {
        let lease = Budget::new(0).take(0).expect("nothing always fits").into();
        Arc::new(Self { path, lease, open: Mutex::default(), is_external: true })
    }

    pub(crate) async fn open(self: Arc<Self>) -> io::Result<Handle> {
        spawn_blocking(move || {
            let mut open = self.open.lock();
            let handle = match open.upgrade() {
                Some(file) => Handle(file),
                None => Handle::open(File::options().read(true), &self.path)?,
            };
            *open = Arc::downgrade(&handle.0);
            Ok(handle)
        })
        .await?
    }
}

impl Drop for BodyFile {
    fn drop(&mut self) {
        if self.is_external {
            return;
        }
        let path = std::mem::take(&mut self.path);
        // Freeing a large file's blocks takes long enough to stall other visitors.
        let remove = move || drop(fs::remove_file(path));
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(remove)),
            Err(_) => remove(),
        }
    }
}

/// An open body file.
#[derive(Clone)]
pub(crate) struct Handle(Arc<OpenFile>);

struct OpenFile {
    file: File,
    _descriptor: DescriptorPermit,
}

impl Handle {
    fn open(options: &OpenOptions, path: &Path) -> io::Result<Self> {
        let _descriptor = descriptors::take_for_file()?;
        Ok(Self(Arc::new(OpenFile { file: options.open(path)?, _descriptor })))
    }

    pub(crate) async fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        // What a crowd downloads is in the kernel's cache, and needs no other thread to wait for it.
        let into = &mut [IoSliceMut::new(&mut bytes)];
        if preadv2(&self.0.file, into, offset, ReadWriteFlags::NOWAIT) == Ok(length) {
            return Ok(bytes);
        }
        let open = self.0.clone();
        spawn_blocking(move || open.file.read_exact_at(&mut bytes, offset).map(|()| bytes)).await?
    }

    pub(crate) async fn write(&self, offset: u64, bytes: Bytes) -> io::Result<()> {
        let open = self.0.clone();
        spawn_blocking(move || open.file.write_all_at(&bytes, offset)).await?
    }
}

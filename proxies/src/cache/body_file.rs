//! A large body's file, which is removed when no copy and no reader needs it any more.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use floodway_http::budget::{Budget, Lease};
use floodway_http::descriptors;
use floodway_http::descriptors::DescriptorPermit;
use parking_lot::Mutex;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::sync::{OnceCell, Semaphore};
use tokio::task::spawn_blocking;

use super::checksums::Checksums;
use super::spool::BLOCK;

/// Each check of a block has it in memory.
static CHECKS_AT_ONCE: Semaphore = Semaphore::const_new(16);

/// The files that a record names, and that belong to a [`BodyFile`] for now.
#[derive(Default)]
pub(super) struct StoredFiles {
    paths: Mutex<HashSet<PathBuf>>,
    /// The node is stopping, so they stay for its next run.
    pub is_closed: AtomicBool,
}

impl StoredFiles {
    pub(super) fn contains(&self, path: &Path) -> bool {
        self.paths.lock().contains(path)
    }
}

pub(crate) struct BodyFile {
    pub(super) name: u64,
    pub lease: Mutex<Lease>,
    pub(super) checksums: Mutex<Checksums>,
    /// In a file from an earlier run, each block is checked before its first use.
    checked: Vec<OnceCell<()>>,
    location: Mutex<Location>,
    is_synced: AtomicBool,
    /// Set once a record names it.
    stored_in: OnceLock<Arc<StoredFiles>>,
    /// Whether the file goes when this is dropped.
    is_owned: AtomicBool,
}

struct Location {
    path: PathBuf,
    /// All readers share one descriptor, which is closed while nobody reads.
    open: Weak<OpenFile>,
}

impl BodyFile {
    fn new(path: PathBuf, name: u64, lease: Lease) -> Self {
        Self {
            name,
            lease: lease.into(),
            checksums: Mutex::default(),
            checked: Vec::new(),
            location: Location { path, open: Weak::new() }.into(),
            is_synced: false.into(),
            stored_in: OnceLock::new(),
            is_owned: true.into(),
        }
    }

    /// It blocks.
    pub(super) fn create(
        path: PathBuf,
        name: u64,
        lease: Lease,
    ) -> io::Result<(Arc<Self>, Handle)> {
        let handle = Handle::open(File::options().read(true).write(true).create_new(true), &path)?;
        let mut file = Self::new(path, name, lease);
        file.location.get_mut().open = Arc::downgrade(&handle.0);
        Ok((Arc::new(file), handle))
    }

    /// A file outside the cache's folder. It takes none of the cache's room, and is never removed.
    pub(super) fn external(path: PathBuf) -> Arc<Self> {
        let mut file = Self::new(path, 0, Budget::new(0).force(0));
        file.is_owned = false.into();
        Arc::new(file)
    }

    /// A file that a record names. It stays the record's until it is [adopted](Self::adopt).
    pub(super) fn restored(
        path: PathBuf,
        name: u64,
        checksums: Checksums,
        lease: Lease,
        stored: &Arc<StoredFiles>,
    ) -> Arc<Self> {
        stored.paths.lock().insert(path.clone());
        let mut file = Self::new(path, name, lease);
        file.checked = checksums.blocks.iter().map(|_| OnceCell::new()).collect();
        (file.checksums, file.is_synced) = (checksums.into(), true.into());
        (file.stored_in, file.is_owned) = (stored.clone().into(), false.into());
        Arc::new(file)
    }

    pub(super) fn adopt(&self) {
        self.is_owned.store(true, Relaxed);
    }

    /// Makes a complete file outlast a power cut. It blocks, and may take long.
    pub(super) fn sync(&self) -> io::Result<()> {
        if !self.is_synced.load(Relaxed) {
            let file = File::open(&self.location.lock().path)?;
            file.sync_data()?;
            self.is_synced.store(true, Relaxed);
        }
        Ok(())
    }

    /// Moves it to where a record will name it. It blocks.
    pub(super) fn store_at(&self, path: PathBuf, stored: &Arc<StoredFiles>) -> io::Result<()> {
        self.sync()?;
        let mut location = self.location.lock();
        if self.stored_in.get().is_none() {
            fs::rename(&location.path, &path)?;
            stored.paths.lock().insert(path.clone());
            self.stored_in.get_or_init(|| stored.clone());
            location.path = path;
        }
        Ok(())
    }

    pub(crate) async fn open(self: Arc<Self>) -> io::Result<Handle> {
        spawn_blocking(move || {
            let mut location = self.location.lock();
            let handle = match location.open.upgrade() {
                Some(file) => Handle(file),
                None => Handle::open(File::options().read(true), &location.path)?,
            };
            location.open = Arc::downgrade(&handle.0);
            Ok(handle)
        })
        .await?
    }

    /// Adds `bytes` at the end.
    pub(super) async fn append(self: &Arc<Self>, handle: &Handle, bytes: Bytes) -> io::Result<()> {
        let (this, open) = (self.clone(), handle.0.clone());
        spawn_blocking(move || {
            let end = this.checksums.lock().length;
            open.file.write_all_at(&bytes, end)?;
            this.checksums.lock().append(&bytes);
            Ok(())
        })
        .await?
    }

    /// Fails with [`io::ErrorKind::InvalidData`] if a block of `range` is not as it was written.
    pub(super) async fn check(&self, handle: &Handle, range: Range<u64>) -> io::Result<()> {
        let blocks = range.start as usize / BLOCK..(range.end as usize).div_ceil(BLOCK);
        for (index, checked) in blocks.map_while(|index| Some((index, self.checked.get(index)?))) {
            let checking = || async move {
                let _turn = CHECKS_AT_ONCE.acquire().await;
                let (offset, length) = ((index * BLOCK) as u64, self.checksums.lock().length);
                let bytes = handle.read(offset, BLOCK.min((length - offset) as usize)).await?;
                if crc32fast::hash(&bytes) == self.checksums.lock().blocks[index] {
                    return Ok(());
                }
                Err(io::Error::new(io::ErrorKind::InvalidData, "a stored body is damaged"))
            };
            checked.get_or_try_init(checking).await?;
        }
        Ok(())
    }
}

impl Drop for BodyFile {
    fn drop(&mut self) {
        let stored = self.stored_in.take();
        let path = std::mem::take(&mut self.location.get_mut().path);
        if !*self.is_owned.get_mut() || stored.as_ref().is_some_and(|it| it.is_closed.load(SeqCst))
        {
            return stored.into_iter().for_each(|stored| _ = stored.paths.lock().remove(&path));
        }
        // Freeing a large file's blocks takes long enough to stall other visitors.
        let remove = move || {
            let _ = fs::remove_file(&path);
            if let Some(stored) = stored {
                stored.paths.lock().remove(&path);
            }
        };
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
}

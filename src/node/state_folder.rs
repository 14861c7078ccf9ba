//! Keeps a node's state folder to one process, since two would overwrite each other's files.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use anyhow::{Result, bail};
use floodway_http::durable;

/// The kernel releases the lock when the process ends, so a crash leaves nothing to clean up.
pub(super) struct Lock {
    _folder: Option<File>,
}

/// If the folder cannot be made or locked, the node runs without the lock. Each part that then
/// fails to write there logs that itself.
pub(super) fn lock(path: &Path) -> Result<Lock> {
    let folder = make(path).and_then(|()| File::open(path)).ok();
    if let Some(Err(TryLockError::WouldBlock)) = folder.as_ref().map(File::try_lock) {
        bail!(
            "another process is running from {}; stop it, or give this one its own `state_dir`",
            path.display()
        );
    }
    Ok(Lock { _folder: folder })
}

pub(crate) fn make(path: &Path) -> io::Result<()> {
    durable::make_folder(path, 0o777)
}

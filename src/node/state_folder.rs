//! Keeps a node's state folder to one process, since two would overwrite each other's files.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;

use anyhow::{Result, bail};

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

/// A new folder survives a power cut only once its parent has been written too.
pub(crate) fn make(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    fs::create_dir_all(path)?;
    let mut parents = path.ancestors().skip(1).take(missing);
    // A parent that may not be read cannot be synced, and is no reason to store nothing.
    parents.try_for_each(|parent| File::open(parent.join(".")).map_or(Ok(()), |it| it.sync_all()))
}

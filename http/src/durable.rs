//! Changes to files and folders that outlast a power cut. Each of these calls blocks.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Makes a folder and those above it, each with `mode` less the umask.
pub fn make_folder(path: &Path, mode: u32) -> io::Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    DirBuilder::new().recursive(true).mode(mode).create(path)?;
    path.ancestors().take(missing).try_for_each(|made| match sync_parent(made) {
        // A parent that may not be read cannot be synced, and is no reason to store nothing.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        synced => synced,
    })
}

/// Writes a file that only the process's own user may read. Half a file would take the last room of
/// a full disk, so a failure leaves none.
pub fn write<'a>(path: &Path, pieces: impl IntoIterator<Item = &'a [u8]>) -> io::Result<()> {
    // What a crash has left there may have a wider mode, or be open in another process.
    let _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = pieces.into_iter().try_for_each(|piece| file.write_all(piece));
    written.and_then(|()| file.sync_data()).inspect_err(|_| drop(fs::remove_file(path)))
}

/// Writes `draft` and renames it. After a crash at any point, `path` is the old file or the new one.
pub fn replace(path: &Path, draft: &Path, bytes: &[u8]) -> io::Result<()> {
    write(draft, [bytes])?;
    fs::rename(draft, path).inspect_err(|_| drop(fs::remove_file(draft)))?;
    sync_parent(path)
}

/// Makes it last that `path` has come or gone.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path).join("."))?.sync_all()
}

//! Where the files are, and how each is replaced so that a power cut leaves the old or the new.
//!
//! ```text
//! state
//! 3f/3f…32 digits         an object's record, in the shard of its first byte
//! 3f/3f…32 digits.name    a body that is too large for the record
//! ```

use std::collections::HashMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use floodway_http::durable;
use floodway_overlay::names::ObjectId;
use rustix::io::Errno;

use super::catalog::Size;
use super::clock::Stamp;

pub(super) const SHARDS: usize = 256;
const DRAFT: &str = "draft";

pub(super) fn shard_of(object: ObjectId) -> usize {
    (object.to_u128() >> 120) as usize
}

pub(super) struct Files(pub PathBuf);

/// What a scan has found of one object.
#[derive(Default)]
pub(super) struct Scanned {
    pub size: Size,
    /// When its record was written. `None` if it has only bodies.
    pub written: Option<Stamp>,
    pub bodies: Vec<PathBuf>,
}

impl Files {
    pub(super) fn state(&self) -> PathBuf {
        self.0.join("state")
    }

    pub(super) fn shard(&self, shard: usize) -> PathBuf {
        self.0.join(format!("{shard:02x}"))
    }

    pub(super) fn record(&self, object: ObjectId) -> PathBuf {
        self.shard(shard_of(object)).join(format!("{:032x}", object.to_u128()))
    }

    pub(super) fn body(&self, object: ObjectId, name: u64) -> PathBuf {
        self.record(object).with_extension(format!("{name:016x}"))
    }

    /// Lists a shard without reading any file, and removes the drafts that a crash has left.
    pub(super) fn scan(&self, shard: usize) -> io::Result<HashMap<ObjectId, Scanned>> {
        let mut found = HashMap::<_, Scanned>::new();
        for entry in unless_missing(fs::read_dir(self.shard(shard)))?.into_iter().flatten() {
            let entry = entry?;
            let name = entry.file_name();
            let name = name.to_string_lossy();
            let (stem, extension) = name.split_once('.').unwrap_or((&name, ""));
            let object = u128::from_str_radix(stem, 16).map(ObjectId::from_u128);
            let Some(object) = object.ok().filter(|&it| shard_of(it) == shard) else { continue };
            if extension == DRAFT {
                let _ = fs::remove_file(entry.path());
            } else if let Some(metadata) = unless_missing(entry.metadata())? {
                let scanned = found.entry(object).or_default();
                scanned.size.add_file(metadata.len());
                match extension {
                    "" => scanned.written = Some(metadata.mtime().max(0) as u64 * 1000),
                    _ => scanned.bodies.push(entry.path()),
                }
            }
        }
        Ok(found)
    }
}

pub(super) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Whether a file could not be read because of itself, and not because the node lacks something.
pub(super) fn is_damage(error: &io::Error) -> bool {
    let shortages = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::ACCESS];
    !Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

pub(super) fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    durable::replace(path, &path.with_extension(DRAFT), bytes)
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    unless_missing(fs::remove_file(path))?.map_or(Ok(()), |()| durable::sync_parent(path))
}

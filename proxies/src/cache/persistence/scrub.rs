//! Reads an object's files back, to find damage while another node can still repair it.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use floodway_overlay::names::ObjectId;
use tokio::task::spawn_blocking;

use super::Persistence;
use super::files::is_damage;
use super::format::{self, StoredCopy};
use crate::cache::Cache;
use crate::cache::spool::BLOCK;

impl Cache {
    /// Drops all copies of the object if any of its files is damaged.
    pub(crate) async fn scrub(self: &Arc<Self>, object: ObjectId) {
        let cache = self.clone();
        let scrub = move || {
            if cache.persistence.as_ref().is_some_and(|it| it.is_damaged(object)) {
                cache.remove(object, |_| true);
            }
        };
        let _ = spawn_blocking(scrub).await;
    }
}

impl Persistence {
    /// No lock is held, so a file that is missing may only have been replaced meanwhile.
    fn is_damaged(&self, object: ObjectId) -> bool {
        let Ok(Some(record)) = self.read(object) else { return false };
        record.map_or(true, |record| {
            let mut files = record.copies.iter().flat_map(StoredCopy::files);
            files.any(|file| match self.matches(object, file) {
                Ok(matches) => !matches,
                Err(error) => error.kind() != ErrorKind::NotFound && is_damage(&error),
            })
        })
    }

    fn matches(&self, object: ObjectId, wanted: &format::File) -> io::Result<bool> {
        let (mut file, mut block) = (File::open(self.files.body(object, wanted.name))?, Vec::new());
        for &checksum in &wanted.checksums {
            block.clear();
            file.by_ref().take(BLOCK as u64).read_to_end(&mut block)?;
            if crc32fast::hash(&block) != checksum {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

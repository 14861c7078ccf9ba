//! A disk for simulations.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Change, Disk, Table, check_length};
use crate::write_id::WriteId;

/// Clones share their contents, so a test can keep a clone and damage the disk through it.
#[derive(Clone, Default)]
pub(crate) struct MemoryDisk(pub Arc<Mutex<Contents>>);

#[derive(Default)]
pub(crate) struct Contents {
    pub tables: BTreeMap<Table, BTreeMap<String, Vec<u8>>>,
    pub staged: BTreeMap<WriteId, Vec<u8>>,
    pub shards: BTreeMap<WriteId, Vec<u8>>,
}

impl Disk for MemoryDisk {
    fn is_blocking(&self) -> bool {
        false
    }

    fn record(&self, table: Table, key: &str) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().tables.entry(table).or_default().get(key).cloned())
    }

    fn entries(&self, from: &str, limit: usize) -> io::Result<Vec<(String, Vec<u8>)>> {
        let mut contents = self.0.lock();
        let entries = contents.tables.entry(Table::Entries).or_default().range(from.to_owned()..);
        Ok(entries.take(limit).map(|(key, record)| (key.clone(), record.clone())).collect())
    }

    fn change(&self, table: Table, changes: &[Change]) -> io::Result<()> {
        let mut contents = self.0.lock();
        let table = contents.tables.entry(table).or_default();
        for (key, record) in changes {
            match record {
                Some(record) => table.insert((*key).into(), record.clone()),
                None => table.remove(*key),
            };
        }
        Ok(())
    }

    fn begin(&self, id: WriteId) -> io::Result<()> {
        self.0.lock().staged.insert(id, Vec::new());
        Ok(())
    }

    fn write(&self, id: WriteId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut contents = self.0.lock();
        let staged = contents.staged.get_mut(&id).ok_or(ErrorKind::NotFound)?;
        let end = offset as usize + bytes.len();
        staged.resize(end.max(staged.len()), 0);
        staged[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn seal(&self, id: WriteId, length: u64) -> io::Result<()> {
        let mut contents = self.0.lock();
        let staged = contents.staged.remove(&id).ok_or(ErrorKind::NotFound)?;
        check_length(staged.len() as u64, length)?;
        contents.shards.insert(id, staged);
        Ok(())
    }

    fn remove_staged(&self, id: WriteId) -> io::Result<()> {
        self.0.lock().staged.remove(&id);
        Ok(())
    }

    fn read(&self, id: WriteId, offset: u64, length: usize) -> io::Result<(Vec<u8>, u64)> {
        let contents = self.0.lock();
        let shard = contents.shards.get(&id).ok_or(ErrorKind::NotFound)?;
        let rest = shard.get(offset as usize..).unwrap_or_default();
        Ok((rest[..length.min(rest.len())].to_vec(), shard.len() as u64))
    }

    fn remove_shard(&self, id: WriteId) -> io::Result<()> {
        self.0.lock().shards.remove(&id);
        Ok(())
    }

    fn shards(&self) -> io::Result<Vec<WriteId>> {
        Ok(self.0.lock().shards.keys().copied().collect())
    }
}

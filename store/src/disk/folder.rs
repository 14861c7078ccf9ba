//! The store's folder on a node.
//!
//! ```text
//! format         the version of this format, as text
//! index.redb     the entries
//! shards/<id>    blocks, one after another
//! drafts/<id>    staged shards, which are still being written
//! ```

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use redb::{ReadableDatabase, ReadableTable};
use rustix::fs::{Access, StatVfs, access, fstatvfs, statvfs};

use super::index::{Index, definition};
use super::{Change, Disk, Table, check_length};
use crate::write_id::WriteId;

const FORMAT: u32 = 1;
/// Shards leave this much free, so that the index and the node's other files can still be written.
const RESERVE: u64 = 32 << 20;

pub(crate) struct FolderDisk {
    path: PathBuf,
    index: Index,
}

impl FolderDisk {
    /// The folder at `path` must exist.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        check_format(&path.join("format"))?;
        ignore_not_found(fs::remove_dir_all(path.join("drafts")))?;
        ["drafts", "shards"].iter().try_for_each(|name| fs::create_dir_all(path.join(name)))?;
        let index = Index::open(path.join("index.redb"))?;
        File::open(path)?.sync_all()?;
        Ok(Self { path: path.into(), index })
    }

    fn staged(&self, id: WriteId) -> PathBuf {
        self.path.join(format!("drafts/{id}"))
    }

    fn shard(&self, id: WriteId) -> PathBuf {
        self.path.join(format!("shards/{id}"))
    }
}

impl Disk for FolderDisk {
    fn is_blocking(&self) -> bool {
        true
    }

    fn index_resets(&self) -> u64 {
        self.index.index_resets()
    }

    fn room(&self) -> io::Result<Option<u64>> {
        for folder in ["drafts", "shards"] {
            access(self.path.join(folder), Access::READ_OK | Access::WRITE_OK)?;
        }
        let space = statvfs(&self.path)?;
        let is_out_of_inodes = space.f_files > 0 && space.f_favail == 0;
        Ok(if is_out_of_inodes { Some(0) } else { room_in(&space) })
    }

    fn record(&self, table: Table, key: &str) -> io::Result<Option<Vec<u8>>> {
        self.index.with(|index| {
            let table = index.begin_read()?.open_table(definition(table))?;
            Ok(table.get(key)?.map(|record| record.value().to_vec()))
        })
    }

    fn entries(&self, from: &str, limit: usize) -> io::Result<Vec<(String, Vec<u8>)>> {
        self.index.with(|index| {
            let table = index.begin_read()?.open_table(definition(Table::Entries))?;
            let rows = table.range(from..)?.take(limit);
            let rows = rows.map(|row| row.map(|(key, it)| (key.value().into(), it.value().into())));
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    fn change(&self, table: Table, changes: &[Change]) -> io::Result<()> {
        self.index.with(|index| {
            let writing = index.begin_write()?;
            let mut table = writing.open_table(definition(table))?;
            for (key, record) in changes {
                match record {
                    Some(record) => table.insert(key, record.as_slice())?,
                    None => table.remove(key)?,
                };
            }
            drop(table);
            Ok(writing.commit()?)
        })
    }

    fn begin(&self, id: WriteId) -> io::Result<()> {
        File::create(self.staged(id)).map(drop)
    }

    fn write(&self, id: WriteId, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let staged = File::options().write(true).open(self.staged(id))?;
        if room_in(&fstatvfs(&staged)?) == Some(0) {
            return Err(io::Error::new(ErrorKind::StorageFull, "it is full"));
        }
        staged.write_all_at(bytes, offset)
    }

    fn seal(&self, id: WriteId, length: u64) -> io::Result<()> {
        let staged = File::open(self.staged(id))?;
        check_length(staged.metadata()?.len(), length)?;
        staged.sync_all()?;
        fs::rename(self.staged(id), self.shard(id))?;
        File::open(self.path.join("shards"))?.sync_all()
    }

    fn remove_staged(&self, id: WriteId) -> io::Result<()> {
        ignore_not_found(fs::remove_file(self.staged(id)))
    }

    fn read(&self, id: WriteId, offset: u64, length: usize) -> io::Result<(Vec<u8>, u64)> {
        let shard = File::open(self.shard(id))?;
        let whole = shard.metadata()?.len();
        let mut bytes = vec![0; whole.saturating_sub(offset).min(length as u64) as usize];
        shard.read_exact_at(&mut bytes, offset)?;
        Ok((bytes, whole))
    }

    fn remove_shard(&self, id: WriteId) -> io::Result<()> {
        ignore_not_found(fs::remove_file(self.shard(id)))
    }

    fn shards(&self) -> io::Result<Vec<WriteId>> {
        let id = |file: fs::DirEntry| u128::from_str_radix(file.file_name().to_str()?, 16).ok();
        let files = fs::read_dir(self.path.join("shards"))?;
        files.filter_map(|file| file.map(|file| id(file).map(WriteId)).transpose()).collect()
    }
}

/// A file system that gives no size, as some network ones do, has an unknown room.
fn room_in(space: &StatVfs) -> Option<u64> {
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    (space.f_blocks > 0).then(|| free.saturating_sub(RESERVE))
}

fn check_format(path: &Path) -> io::Result<()> {
    match fs::read_to_string(path).ok().and_then(|text| text.trim().parse::<u32>().ok()) {
        Some(FORMAT) => Ok(()),
        Some(format) if format > FORMAT => Err(io::Error::other(format!(
            "it is from a newer Floodway (format {format}); run that, or move the folder away"
        ))),
        _ => {
            let mut file = File::create(path)?;
            writeln!(file, "{FORMAT}")?;
            file.sync_all()
        }
    }
}

fn ignore_not_found(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

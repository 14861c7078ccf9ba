//! The database of a node's records. If it turns out damaged, it is replaced by an empty one.
//!
//! The scrub then fetches the entries from the other nodes. The shards on disk stay usable.

use std::fs;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use redb::{Database, Error, TableDefinition};
use tracing::warn;

use super::Table;

const CACHE_SIZE: usize = 16 << 20;

pub(super) struct Index {
    path: PathBuf,
    /// `None` after an error, since the database refuses all work until it is opened again.
    open: Mutex<Option<Arc<Database>>>,
    index_resets: AtomicU64,
}

impl Index {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let index = Self { path, open: Mutex::default(), index_resets: AtomicU64::default() };
        index.with(|_| Ok(())).map(|()| index)
    }

    pub(super) fn index_resets(&self) -> u64 {
        self.index_resets.load(SeqCst)
    }

    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, Error>,
    ) -> io::Result<T> {
        let failed = |error| io::Error::other(format!("its index has failed: {error}"));
        let database = match &mut *self.open.lock() {
            Some(database) => database.clone(),
            closed => closed.insert(self.reopen().map_err(failed)?.into()).clone(),
        };
        let error = match catch_corruption(|| work(&database)) {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        let mut open = self.open.lock();
        if open.take_if(|it| Arc::ptr_eq(it, &database)).is_some() && is_damage(&error) {
            self.set_aside(&error)?;
        }
        // Closing the database writes to it, and so can panic too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(database)));
        Err(failed(error))
    }

    fn reopen(&self) -> Result<Database, Error> {
        let open = || {
            let mut database = Database::builder().set_cache_size(CACHE_SIZE).create(&self.path)?;
            database.check_integrity()?;
            let writing = database.begin_write()?;
            for table in [Table::Entries, Table::Metadata] {
                writing.open_table(definition(table))?;
            }
            writing.commit()?;
            Ok(database)
        };
        match catch_corruption(open) {
            Err(error) if is_damage(&error) => {
                self.set_aside(&error).map_err(Error::Io).and_then(|()| open())
            }
            opened => opened,
        }
    }

    fn set_aside(&self, error: &Error) -> io::Result<()> {
        warn!("{} is damaged ({error}), so the pool will be asked", self.path.display());
        self.index_resets.fetch_add(1, SeqCst);
        fs::rename(&self.path, self.path.with_extension("damaged"))
    }
}

pub(super) fn definition(table: Table) -> TableDefinition<'static, &'static str, &'static [u8]> {
    TableDefinition::new(match table {
        Table::Entries => "entries",
        Table::Metadata => "notes",
    })
}

/// Turns a panic into an error. `redb` trusts the pages that it reads, and panics on a damaged one.
fn catch_corruption<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let garbled = |_| Err(Error::Corrupted("a page makes no sense".into()));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(garbled)
}

fn is_damage(error: &Error) -> bool {
    match error {
        Error::Io(it) => matches!(it.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof),
        other => matches!(other, Error::Corrupted(_)),
    }
}

//! A node's entries. An entry is only ever replaced by a later version.

use std::io;

use floodway_overlay::content::ContentHash;
use tracing::warn;

use super::LocalStore;
use crate::disk::Table;
use crate::entry::{Entry, StoredEntry};
use crate::key::Key;
use crate::protocol::{ChangesReply, JournalCursor, PAGE_SIZE, successor};

impl LocalStore {
    /// A damaged entry is an error. To report it as absent could bring back an older version.
    pub(crate) fn lookup(&self, key: &Key) -> io::Result<Option<StoredEntry>> {
        let Some(record) = self.disk.record(Table::Entries, key.as_str())? else { return Ok(None) };
        let entry = Entry::from_record(&record);
        Ok(Some(
            self.with_shard_number(entry.ok_or_else(|| io::Error::other("its entry is damaged"))?),
        ))
    }

    /// Returns a page of entries, starting at the key `from`. Only the last page is short.
    pub(crate) fn page(&self, from: &str) -> io::Result<Vec<StoredEntry>> {
        let (mut page, mut from) = (Vec::new(), from.to_owned());
        while page.len() < PAGE_SIZE
            && let records = self.disk.entries(&from, PAGE_SIZE - page.len())?
            && let Some((last, _)) = records.last()
        {
            from = successor(last);
            let entries = records.iter().filter_map(|(_, record)| Entry::from_record(record));
            page.extend(entries.map(|entry| self.with_shard_number(entry)));
        }
        Ok(page)
    }

    /// Returns a page for a client. What the client sees to be missing, the scrub looks at in its
    /// next round.
    pub(super) fn list(&self, from: &str) -> io::Result<Vec<StoredEntry>> {
        let page = self.page(from)?;
        let has_a_gap = page.iter().any(|it| it.entry.value.is_some() && it.shard.is_none());
        self.state.lock().has_listed_a_gap |= has_a_gap;
        Ok(page)
    }

    pub(crate) fn take_listed_gap(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_listed_a_gap)
    }

    pub(super) fn changes(&self, since: Option<JournalCursor>) -> io::Result<ChangesReply> {
        let state = self.state.lock();
        let Some((keys, cursor)) = since.and_then(|cursor| state.journal.since(cursor)) else {
            return Ok(ChangesReply { stored_entries: None, cursor: state.journal.end() });
        };
        drop(state);
        let stored_entries = keys.iter().filter_map(|key| self.lookup(key).transpose());
        Ok(ChangesReply { stored_entries: stored_entries.collect::<io::Result<_>>().ok(), cursor })
    }

    /// Stores an entry from its writer. Returns true if a later version was here already.
    pub(super) fn commit(&self, entry: Entry, layout: ContentHash) -> io::Result<bool> {
        let (_guard, id) = (self.write_lock.lock(), entry.version.id);
        self.check_layout(layout)?;
        let current = self.intact_entry(&entry.key)?;
        let is_superseded = current.as_ref().is_some_and(|current| current.version > entry.version);
        if is_superseded {
            self.retire(id);
        } else if current.as_ref() != Some(&entry) {
            // After a long wait, the other nodes may have removed their shards as orphans.
            if entry.value.is_some() && !self.is_freshly_sealed(id) {
                return Err(io::Error::other(
                    "it has restarted or given up since it was written to",
                ));
            }
            self.replace(vec![(current, entry)])?;
        }
        self.state.lock().staged.remove(&id);
        Ok(is_superseded)
    }

    /// Stores those of another node's entries that are later than this node's own.
    pub(crate) fn merge(&self, entries: Vec<Entry>) -> io::Result<()> {
        let (_guard, mut later) = (self.write_lock.lock(), Vec::new());
        for entry in entries {
            let current = self.intact_entry(&entry.key)?;
            if current.as_ref().is_none_or(|current| current.version < entry.version) {
                later.push((current, entry));
            }
        }
        if later.is_empty() { Ok(()) } else { self.replace(later) }
    }

    /// Removes an entry that belongs on other nodes, unless it has been replaced meanwhile.
    pub(crate) fn remove_entry(&self, entry: &Entry) -> io::Result<()> {
        let _guard = self.write_lock.lock();
        if self.intact_entry(&entry.key)?.as_ref() == Some(entry) {
            self.disk.change(Table::Entries, &[(entry.key.as_str(), None)])?;
            self.retire(entry.version.id);
        }
        Ok(())
    }

    /// Returns the end of the journal, which moves with every change.
    pub(crate) fn cursor(&self) -> JournalCursor {
        self.state.lock().journal.end()
    }

    pub(crate) fn record_change(&self, key: Key) {
        self.state.lock().journal.push(key);
    }

    fn replace(&self, pairs: Vec<(Option<Entry>, Entry)>) -> io::Result<()> {
        let records = pairs.iter().map(|(_, new)| (new.key.as_str(), Some(new.to_record())));
        let changed = self.disk.change(Table::Entries, &Vec::from_iter(records));
        changed.map_err(|error| self.note_failed_write(error))?;
        for (old, new) in pairs {
            old.filter(|old| old.value.is_some()).inspect(|old| self.retire(old.version.id));
            self.state.lock().retired.remove(&new.version.id);
            self.record_change(new.key);
        }
        Ok(())
    }

    fn intact_entry(&self, key: &Key) -> io::Result<Option<Entry>> {
        let Some(record) = self.disk.record(Table::Entries, key.as_str())? else { return Ok(None) };
        let entry = Entry::from_record(&record);
        if entry.is_none() {
            warn!(%key, "an entry of the store is damaged, and will be replaced");
        }
        Ok(entry)
    }

    fn with_shard_number(&self, entry: Entry) -> StoredEntry {
        StoredEntry { shard: self.shard_number(&entry), entry }
    }
}

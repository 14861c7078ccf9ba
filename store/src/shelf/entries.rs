//! A shelf's entries, each of which only ever gives way to a later version.

use std::io;

use floodway_overlay::ContentHash;
use tracing::warn;

use super::Shelf;
use crate::Key;
use crate::disk::Table;
use crate::entry::{Entry, Holding};
use crate::wire::{Changes, Mark, PAGE, after};

impl Shelf {
    /// A rotten entry is an error, since to say that there is none could bring back an older one.
    pub(crate) fn holding(&self, key: &Key) -> io::Result<Option<Holding>> {
        let Some(record) = self.disk.record(Table::Entries, key.as_str())? else { return Ok(None) };
        let entry = Entry::from_record(&record);
        Ok(Some(self.hold(entry.ok_or_else(|| io::Error::other("its entry is damaged"))?)))
    }

    /// Only the last page is short.
    pub(crate) fn page(&self, from: &str) -> io::Result<Vec<Holding>> {
        let (mut page, mut from) = (Vec::new(), from.to_owned());
        while page.len() < PAGE
            && let records = self.disk.entries(&from, PAGE - page.len())?
            && let Some((last, _)) = records.last()
        {
            from = after(last);
            let entries = records.iter().filter_map(|(_, record)| Entry::from_record(record));
            page.extend(entries.map(|entry| self.hold(entry)));
        }
        Ok(page)
    }

    pub(super) fn changes(&self, since: Option<Mark>) -> io::Result<Changes> {
        let state = self.state.lock();
        let Some((keys, mark)) = since.and_then(|mark| state.journal.since(mark)) else {
            return Ok(Changes { holdings: None, mark: state.journal.end() });
        };
        drop(state);
        let holdings = keys.iter().filter_map(|key| self.holding(key).transpose());
        Ok(Changes { holdings: holdings.collect::<io::Result<_>>().ok(), mark })
    }

    /// Takes an entry from its writer, and says whether a later one was here already.
    pub(super) fn commit(&self, entry: Entry, layout: ContentHash) -> io::Result<bool> {
        let (_changing, id) = (self.changing.lock(), entry.version.id);
        self.check_layout(layout)?;
        let held = self.sound_entry(&entry.key)?;
        let is_outdone = held.as_ref().is_some_and(|held| held.version > entry.version);
        if is_outdone {
            self.retire(id);
        } else if held.as_ref() != Some(&entry) {
            // After a long wait, the other nodes may have cleared their shards away.
            if entry.value.is_some() && !self.is_freshly_sealed(id) {
                return Err(io::Error::other(
                    "it has restarted or given up since it was written to",
                ));
            }
            self.replace(vec![(held, entry)])?;
        }
        self.state.lock().drafts.remove(&id);
        Ok(is_outdone)
    }

    /// Takes those of another node's entries that are later than its own.
    pub(crate) fn adopt(&self, entries: Vec<Entry>) -> io::Result<()> {
        let (_changing, mut later) = (self.changing.lock(), Vec::new());
        for entry in entries {
            let held = self.sound_entry(&entry.key)?;
            if held.as_ref().is_none_or(|held| held.version < entry.version) {
                later.push((held, entry));
            }
        }
        if later.is_empty() { Ok(()) } else { self.replace(later) }
    }

    /// Gives up an entry that belongs elsewhere, unless it has been replaced meanwhile.
    pub(crate) fn forget(&self, entry: &Entry) -> io::Result<()> {
        let _changing = self.changing.lock();
        if self.sound_entry(&entry.key)?.as_ref() == Some(entry) {
            self.disk.change(Table::Entries, &[(entry.key.as_str(), None)])?;
            self.retire(entry.version.id);
        }
        Ok(())
    }

    /// Where the journal ends, which tells whether anything has changed.
    pub(crate) fn mark(&self) -> Mark {
        self.state.lock().journal.end()
    }

    pub(crate) fn note_change(&self, key: Key) {
        self.state.lock().journal.note(key);
    }

    fn replace(&self, pairs: Vec<(Option<Entry>, Entry)>) -> io::Result<()> {
        let records = pairs.iter().map(|(_, new)| (new.key.as_str(), Some(new.to_record())));
        self.disk.change(Table::Entries, &Vec::from_iter(records))?;
        for (old, new) in pairs {
            old.filter(|old| old.value.is_some()).inspect(|old| self.retire(old.version.id));
            self.state.lock().retired.remove(&new.version.id);
            self.note_change(new.key);
        }
        Ok(())
    }

    fn sound_entry(&self, key: &Key) -> io::Result<Option<Entry>> {
        let Some(record) = self.disk.record(Table::Entries, key.as_str())? else { return Ok(None) };
        let entry = Entry::from_record(&record);
        if entry.is_none() {
            warn!(%key, "an entry of the store is damaged, and will be replaced");
        }
        Ok(entry)
    }

    fn hold(&self, entry: Entry) -> Holding {
        Holding { shard: self.shard_of(&entry), entry }
    }
}

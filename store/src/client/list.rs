//! Lists the keys by merging all nodes' lists, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodway_overlay::content::Blob;
use floodway_overlay::names::NodeId;

use super::{HedgedRequest, Store};
use crate::coding::Coding;
use crate::entry::{Entry, StoredEntry};
use crate::error::{Error, Failures};
use crate::key::Key;
use crate::protocol::{PAGE_SIZE, Request, successor};

/// One value in a listing.
#[derive(Debug)]
pub struct ValueInfo {
    pub key: Key,
    pub blob: Blob,
    pub coding: Coding,
    /// When it was put, counted from 1970.
    pub put_at: Duration,
    /// How many different shards the nodes that answered believe to be intact.
    pub shards: usize,
}

/// A listing that is under way.
pub(super) struct Listing<'a> {
    store: &'a Store,
    prefix: &'a str,
    next: Option<String>,
    /// The nodes that have failed, and are not asked again.
    pub(super) silent: Failures,
}

/// The latest entry of one key.
pub(super) struct ListedKey {
    pub(super) entry: Entry,
    /// The nodes that have this entry, each with its shard.
    pub(super) holders: BTreeMap<NodeId, Option<u8>>,
}

impl Store {
    /// Calls `each`, in order, for the values whose keys begin with `prefix`. Returns the nodes
    /// that did not answer.
    pub async fn list(
        &self,
        prefix: &str,
        mut each: impl FnMut(ValueInfo),
    ) -> Result<Failures, Error> {
        let mut listing = Listing::new(self, prefix, Failures::default());
        while let Some(page) = listing.next_page().await {
            if listing.silent.len() > self.layout.coding().parity() {
                return Err(Error::NoReadQuorum(listing.silent));
            }
            page.iter().filter_map(ListedKey::value_info).for_each(&mut each);
        }
        Ok(listing.silent)
    }
}

impl<'a> Listing<'a> {
    pub(super) fn new(store: &'a Store, prefix: &'a str, silent: Failures) -> Self {
        Self { store, prefix, next: Some(prefix.into()), silent }
    }

    pub(super) async fn next_page(&mut self) -> Option<Vec<ListedKey>> {
        let (request, mut pages) = (Request::List { from: self.next.take()? }, Vec::new());
        let nodes = self.store.layout.nodes().iter().filter(|node| !self.silent.contains(node));
        let nodes = nodes.cloned().collect();
        for (node, reply) in
            HedgedRequest::<Vec<StoredEntry>>::all(self.store, &request, nodes).await
        {
            match reply {
                Ok(page) => pages.push((node, page)),
                Err(error) => self.silent.add(node, error),
            }
        }
        // A node that sent a full page may have more keys, so stop at the earliest end of such a page.
        let ends = pages.iter().filter_map(|(_, page)| page.get(PAGE_SIZE - 1));
        let end = ends.map(|it| &it.entry.key).min();
        let is_in_page =
            |key: &Key| key.as_str().starts_with(self.prefix) && end.is_none_or(|end| key <= end);
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for (node, page) in &pages {
            for stored in page.iter().filter(|stored| is_in_page(&stored.entry.key)) {
                by_key.entry(&stored.entry.key).or_default().push((node, stored));
            }
        }
        self.next = end.filter(|end| is_in_page(end)).map(|end| successor(end.as_str()));
        Some(by_key.values().filter_map(|listed| ListedKey::latest_of(listed)).collect())
    }
}

impl ListedKey {
    /// How many different shards the holders have.
    pub(super) fn shards(&self) -> usize {
        BTreeSet::from_iter(self.holders.values().flatten()).len()
    }

    fn latest_of(listed: &[(&NodeId, &StoredEntry)]) -> Option<Self> {
        let entry = listed.iter().map(|(_, it)| &it.entry).max_by_key(|entry| entry.version)?;
        let holders = listed.iter().filter(|(_, it)| it.entry.version == entry.version);
        let holders = holders.map(|&(node, it)| (node.clone(), it.shard)).collect();
        Some(Self { entry: entry.clone(), holders })
    }

    fn value_info(&self) -> Option<ValueInfo> {
        let Entry { key, version, value } = &self.entry;
        let (key, value, put_at) = (key.clone(), (*value)?, version.wall());
        Some(ValueInfo {
            key,
            blob: value.blob,
            coding: value.coding,
            put_at,
            shards: self.shards(),
        })
    }
}

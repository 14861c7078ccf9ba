//! Lists the keys by merging all nodes' lists, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodway_overlay::content::Blob;

use super::{HedgedRequest, Store};
use crate::coding::Coding;
use crate::entry::StoredEntry;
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

impl Store {
    /// Calls `each`, in order, for the values whose keys begin with `prefix`. Returns the nodes
    /// that did not answer.
    pub async fn list(
        &self,
        prefix: &str,
        mut each: impl FnMut(ValueInfo),
    ) -> Result<Failures, Error> {
        let (mut nodes, mut failures) = (self.layout.nodes().to_vec(), Failures::default());
        let mut next = Some(prefix.to_owned());
        while let Some(from) = next {
            let request = Request::List { from };
            let mut pages = Vec::new();
            for (node, reply) in
                HedgedRequest::<Vec<StoredEntry>>::all(self, &request, std::mem::take(&mut nodes))
                    .await
            {
                match reply {
                    Ok(page) => {
                        nodes.push(node);
                        pages.push(page);
                    }
                    Err(error) => failures.add(node, error),
                }
            }
            if failures.len() > self.layout.coding().parity() {
                return Err(Error::NoReadQuorum(failures));
            }
            // A node that sent a full page may have more keys, so stop at the earliest end of such
            // a page.
            let end = pages
                .iter()
                .filter_map(|page| page.get(PAGE_SIZE - 1))
                .map(|it| &it.entry.key)
                .min();
            let is_in_page =
                |key: &Key| key.as_str().starts_with(prefix) && end.is_none_or(|end| key <= end);
            let mut by_key = BTreeMap::<_, Vec<_>>::new();
            for stored in pages.iter().flatten().filter(|stored| is_in_page(&stored.entry.key)) {
                by_key.entry(&stored.entry.key).or_default().push(stored);
            }
            by_key
                .values()
                .filter_map(|stored_entries| value_info(stored_entries))
                .for_each(&mut each);
            next = end.filter(|end| is_in_page(end)).map(|end| successor(end.as_str()));
        }
        Ok(failures)
    }
}

fn value_info(stored_entries: &[&StoredEntry]) -> Option<ValueInfo> {
    let entry =
        stored_entries.iter().map(|stored| &stored.entry).max_by_key(|entry| entry.version)?;
    let of_the_latest =
        stored_entries.iter().filter(|stored| stored.entry.version == entry.version);
    let shards = BTreeSet::from_iter(of_the_latest.filter_map(|stored| stored.shard)).len();
    let (key, value, put_at) = (entry.key.clone(), entry.value?, entry.version.wall());
    Some(ValueInfo { key, blob: value.blob, coding: value.coding, put_at, shards })
}

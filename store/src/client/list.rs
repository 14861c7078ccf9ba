//! Lists the keys by merging all nodes' lists, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodway_overlay::Blob;

use super::{Round, Store};
use crate::entry::Holding;
use crate::wire::{PAGE, Request, after};
use crate::{Coding, Error, Failures, Key};

#[derive(Debug)]
pub struct Listed {
    pub key: Key,
    pub blob: Blob,
    pub coding: Coding,
    /// When it was put, counted from 1970.
    pub put_at: Duration,
    /// How many different shards the nodes that answered believe to be sound.
    pub shards: usize,
}

impl Store {
    /// Gives `each` the values whose keys begin with `prefix`, in order, and names the silent nodes.
    pub async fn list(
        &self,
        prefix: &str,
        mut each: impl FnMut(Listed),
    ) -> Result<Failures, Error> {
        let (mut nodes, mut failures) = (self.layout.nodes().to_vec(), Failures::default());
        let mut next = Some(prefix.to_owned());
        while let Some(from) = next {
            let request = Request::List { from };
            let mut pages = Vec::new();
            for (node, reply) in
                Round::<Vec<Holding>>::all(self, &request, std::mem::take(&mut nodes)).await
            {
                match reply {
                    Ok(page) => {
                        nodes.push(node);
                        pages.push(page);
                    }
                    Err(why) => failures.add(node, why),
                }
            }
            if failures.len() > self.layout.coding().parity() {
                return Err(Error::Unsure(failures));
            }
            // Beyond the end of a full page, that node has yet to be heard.
            let end =
                pages.iter().filter_map(|page| page.get(PAGE - 1)).map(|it| &it.entry.key).min();
            let is_due =
                |key: &Key| key.as_str().starts_with(prefix) && end.is_none_or(|end| key <= end);
            let mut by_key = BTreeMap::<_, Vec<_>>::new();
            for holding in pages.iter().flatten().filter(|holding| is_due(&holding.entry.key)) {
                by_key.entry(&holding.entry.key).or_default().push(holding);
            }
            by_key.values().filter_map(|holdings| listed(holdings)).for_each(&mut each);
            next = end.filter(|end| is_due(end)).map(|end| after(end.as_str()));
        }
        Ok(failures)
    }
}

fn listed(holdings: &[&Holding]) -> Option<Listed> {
    let entry = holdings.iter().map(|holding| &holding.entry).max_by_key(|entry| entry.version)?;
    let of_the_latest = holdings.iter().filter(|holding| holding.entry.version == entry.version);
    let shards = BTreeSet::from_iter(of_the_latest.filter_map(|holding| holding.shard)).len();
    let (key, value, put_at) = (entry.key.clone(), entry.value?, entry.version.wall());
    Some(Listed { key, blob: value.blob, coding: value.coding, put_at, shards })
}

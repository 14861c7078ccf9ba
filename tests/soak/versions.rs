//! What hard purges allow each node to serve, and to lack.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use parking_lot::Mutex;

use crate::pages::Url;

/// It knows only the pages that have had a hard purge.
#[derive(Default)]
pub(crate) struct Versions(Mutex<BTreeMap<Url, Purged>>);

#[derive(Default)]
struct Purged {
    oldest_allowed: BTreeMap<Ipv4Addr, u64>,
    /// What each node has last served, since the last purge ended.
    served: BTreeMap<Ipv4Addr, u64>,
    is_being_purged: bool,
    is_taken_down: bool,
}

impl Versions {
    pub(crate) fn during_purge<T>(&self, url: Url, purge: impl FnOnce() -> T) -> T {
        self.update(url, |page| {
            page.is_being_purged = true;
            page.served.clear();
        });
        let outcome = purge();
        self.update(url, |page| page.is_being_purged = false);
        outcome
    }

    pub(crate) fn require(&self, url: Url, node: Ipv4Addr, version: u64) {
        self.update(url, |page| _ = page.oldest_allowed.insert(node, version));
    }

    pub(crate) fn oldest_allowed(&self, url: Url, node: Ipv4Addr) -> u64 {
        self.0
            .lock()
            .get(&url)
            .and_then(|page| page.oldest_allowed.get(&node).copied())
            .unwrap_or(0)
    }

    /// A node that serves the new version before the purge arrives will lose it again.
    pub(crate) fn note_served(&self, url: Url, node: Ipv4Addr, version: u64) {
        if let Some(page) = self.0.lock().get_mut(&url).filter(|page| !page.is_being_purged) {
            page.served.insert(node, version);
        }
    }

    pub(crate) fn holders(&self, url: Url, version: u64) -> usize {
        self.0.lock()[&url].served.values().filter(|&&served| served >= version).count()
    }

    /// Whether the page has been purged, and the node has not served it since.
    pub(crate) fn has_lacked_since_purge(&self, url: Url, node: Ipv4Addr) -> bool {
        self.0.lock().get(&url).is_some_and(|page| !page.served.contains_key(&node))
    }

    pub(crate) fn take_down(&self, url: Url) {
        self.update(url, |page| page.is_taken_down = true);
    }

    pub(crate) fn is_taken_down(&self, url: Url) -> bool {
        self.0.lock().get(&url).is_some_and(|page| page.is_taken_down)
    }

    /// For when the origin is back, and every mirror is whole again.
    pub(crate) fn restore_taken_down(&self) {
        self.0.lock().values_mut().for_each(|page| page.is_taken_down = false);
    }

    fn update(&self, url: Url, change: impl FnOnce(&mut Purged)) {
        change(self.0.lock().entry(url).or_default());
    }
}

//! A site's addresses: its own while it is direct, and the proxies' in rotation while diverted.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use floodway_overlay::names::NodeId;
use hickory_proto::rr::RecordType;

use super::catalog::Node;
use crate::region::{RegionIndex, RegionMap};

/// The most addresses in one answer: enough for a browser to find a live proxy, and few enough for
/// a 512-byte reply.
const MAX_PROXIES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn of(qtype: RecordType) -> Option<Self> {
        match qtype {
            RecordType::A => Some(Self::V4),
            RecordType::AAAA => Some(Self::V6),
            _ => None,
        }
    }

    fn select(self, addresses: &[IpAddr]) -> Vec<IpAddr> {
        addresses.iter().copied().filter(|ip| ip.is_ipv4() == (self == Self::V4)).collect()
    }
}

/// For each family, one list of addresses for each proxy that has any in that family.
type ProxyAddresses = [Vec<Vec<IpAddr>>; 2];

#[derive(Default)]
struct ProxySets {
    anywhere: ProxyAddresses,
    /// One item for each region, in their order. Empty if the answer does not vary by region.
    regional: Vec<ProxyAddresses>,
}

impl ProxySets {
    /// A region with no proxy in this family uses `anywhere`, or some visitors would get no
    /// address.
    fn of(&self, region: RegionIndex, family: Family) -> &[Vec<IpAddr>] {
        let regional =
            usize::from(region).checked_sub(1).and_then(|index| self.regional.get(index));
        let near =
            regional.map(|proxies| &proxies[family as usize]).filter(|near| !near.is_empty());
        near.unwrap_or(&self.anywhere[family as usize])
    }
}

/// What a site shares with its aliases, so that they divert together.
pub(crate) struct SiteAddresses {
    direct: Vec<IpAddr>,
    ttl: u32,
    proxies: ArcSwap<ProxySets>,
}

impl SiteAddresses {
    pub(crate) fn new(direct: Vec<IpAddr>, ttl: u32) -> Self {
        Self { direct, ttl, proxies: ArcSwap::default() }
    }

    pub(crate) fn set<'a>(
        &self,
        anywhere: &'a [NodeId],
        regional: impl Iterator<Item = &'a [NodeId]>,
        nodes: &BTreeMap<NodeId, Node>,
    ) {
        let addresses_of = |proxies: &[NodeId]| {
            // Sorted, or the rotation would jump whenever the same proxies are set in another
            // order.
            let chosen = BTreeSet::from_iter(proxies);
            [Family::V4, Family::V6].map(|family| {
                let known = chosen.iter().filter_map(|&proxy| nodes.get(proxy));
                known
                    .map(|node| family.select(&node.addresses))
                    .filter(|own| !own.is_empty())
                    .collect()
            })
        };
        self.proxies.store(Arc::new(ProxySets {
            anywhere: addresses_of(anywhere),
            regional: regional.map(addresses_of).collect(),
        }));
    }
}

/// The address records at one of a site's names.
pub(crate) struct DynamicRecords {
    site: Arc<SiteAddresses>,
    /// One rotation counter for each region and family. With a shared counter, clients that
    /// alternate between two questions would get the same proxies first every time.
    counters: [[AtomicUsize; 2]; RegionMap::MAX + 1],
}

impl DynamicRecords {
    pub(crate) fn new(site: Arc<SiteAddresses>) -> Self {
        Self { site, counters: std::array::from_fn(|_| Default::default()) }
    }

    pub(crate) fn ttl(&self) -> u32 {
        self.site.ttl
    }

    pub(crate) fn varies_by_region(&self) -> bool {
        !self.site.proxies.load().regional.is_empty()
    }

    /// Returns the addresses for one query, or `None` if the site has no address and no proxy.
    pub(crate) fn next(&self, region: RegionIndex, family: Family) -> Option<Vec<IpAddr>> {
        let proxies = self.site.proxies.load();
        let diverted = proxies.anywhere.iter().any(|of_family| !of_family.is_empty());
        if let Some(rotated) = self.rotate(&proxies, region, family) {
            Some(rotated.collect())
        } else if diverted && family == Family::V6 {
            // Browsers would prefer the direct IPv6 address to every proxy.
            Some(Vec::new())
        } else if diverted || !self.site.direct.is_empty() {
            Some(family.select(&self.site.direct))
        } else {
            None
        }
    }

    pub(crate) fn rotation(self: &Arc<Self>, region: RegionIndex, family: Family) -> Rotation {
        Rotation { records: self.clone(), region, family, proxies: self.site.proxies.load_full() }
    }

    /// Advances the rotation, and returns one address for each proxy, so that a proxy with several
    /// addresses gets no more visitors than the rest.
    fn rotate(
        &self,
        proxies: &ProxySets,
        region: RegionIndex,
        family: Family,
    ) -> Option<impl Iterator<Item = IpAddr>> {
        let proxies = Some(proxies.of(region, family)).filter(|it| !it.is_empty())?;
        let count =
            self.counters[usize::from(region)][family as usize].fetch_add(1, Ordering::Relaxed);
        let (cycle, first) = (count / proxies.len(), count % proxies.len());
        let rotated = proxies[first..].iter().chain(&proxies[..first]);
        Some(rotated.take(MAX_PROXIES).map(move |addresses| addresses[cycle % addresses.len()]))
    }
}

/// A snapshot of a name's proxies in one region and family. There may be none.
#[derive(Clone)]
pub(crate) struct Rotation {
    records: Arc<DynamicRecords>,
    region: RegionIndex,
    family: Family,
    proxies: Arc<ProxySets>,
}

impl Rotation {
    /// Whether the site's answer has not been set since this snapshot.
    pub(crate) fn is_current(&self) -> bool {
        Arc::ptr_eq(&self.proxies, &self.records.site.proxies.load())
    }

    /// Returns the proxies for one query, if any. It shares a counter with
    /// [`DynamicRecords::next`].
    pub(crate) fn next(&self) -> Option<impl Iterator<Item = IpAddr>> {
        self.records.rotate(&self.proxies, self.region, self.family)
    }
}

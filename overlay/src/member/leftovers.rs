//! The pins and diversions of sites that have left the roster, and when they may be dropped.
//!
//! Releases and certificates are never dropped. Nor is the record of an order, which keeps a site
//! that returns within the authority's rate limits.

use std::collections::BTreeSet;

use super::Member;
use crate::{Fact, NodeId, Pin, Record, SiteName, SiteState, Time};

/// Records to drop, once every live node has said that it lacks their sites too.
#[derive(Debug)]
pub struct Leftovers {
    records: Vec<Record>,
    to_ask: BTreeSet<NodeId>,
}

impl Leftovers {
    pub fn to_ask(&self) -> impl Iterator<Item = &NodeId> {
        self.to_ask.iter()
    }

    /// `has` says whether a site is in the roster of `node`.
    pub fn handle_sites(&mut self, node: &NodeId, has: impl Fn(&SiteName) -> bool) {
        self.to_ask.remove(node);
        self.records.retain(|record| undoing(record).is_some_and(|(site, _)| !has(site)));
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }
}

impl Member {
    /// None unless most nodes are up: the few on one side of a split may all have a wrong roster.
    pub fn leftovers(&self) -> Option<Leftovers> {
        let records = self.ledger.records().filter(|record| self.undo_leftover(record).is_some());
        let records: Vec<_> = records.cloned().collect();
        let to_ask: BTreeSet<_> = self.membership.peers().cloned().collect();
        let is_majority = 2 * (to_ask.len() + 1) > self.roster.nodes.len();
        (is_majority && !records.is_empty()).then_some(Leftovers { records, to_ask })
    }

    /// Gives the sites that have lost a record. A node that is away hears of it like any other news.
    pub fn drop_leftovers(&mut self, now: Time, leftovers: Leftovers) -> BTreeSet<SiteName> {
        let mut sites = BTreeSet::new();
        for record in leftovers.records.iter().filter(|_| leftovers.to_ask.is_empty()) {
            // The site may have come back, or been pinned anew, while the others were asked.
            if self.ledger.get(&record.fact.key()) == Some(record)
                && let Some((site, fact)) = self.undo_leftover(record)
            {
                self.write(now, fact);
                sites.insert(site.clone());
            }
        }
        self.settle(now);
        sites
    }

    fn undo_leftover<'a>(&self, record: &'a Record) -> Option<(&'a SiteName, Fact)> {
        undoing(record).filter(|(site, _)| !self.roster.sites.contains_key(*site))
    }
}

/// For a pin or a diversion: its site, and the fact that ends it.
fn undoing(record: &Record) -> Option<(&SiteName, Fact)> {
    match &record.fact {
        Fact::Pin { site, pin: Pin::Direct | Pin::Diverted } => {
            Some((site, Fact::Pin { site: site.clone(), pin: Pin::Auto }))
        }
        Fact::State { site, state: SiteState::Diverted(_) } => {
            Some((site, Fact::State { site: site.clone(), state: SiteState::Direct }))
        }
        _ => None,
    }
}

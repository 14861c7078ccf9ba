//! Drops the pins and diversions of sites that have left the roster.
//!
//! Releases and certificates are never dropped. Nor is the record of an order: if the site returns,
//! that record keeps it within the certificate authority's rate limits.

use std::collections::BTreeSet;

use crate::context::NodeContext;
use crate::names::{NodeId, SiteName};
use crate::protocol::divert::{Pin, SiteState};
use crate::protocol::{Fact, Record};
use crate::roster::Roster;
use crate::time::Time;

/// Records to drop, once every live node has said that its roster lacks their sites too.
#[derive(Debug)]
pub struct OrphanedRecords {
    records: Vec<Record>,
    to_ask: BTreeSet<NodeId>,
}

impl OrphanedRecords {
    /// Returns `None` if there are no such records, or unless most nodes are up: the minority on
    /// one side of a split may all have a wrong roster.
    pub(crate) fn find(cx: &NodeContext) -> Option<Self> {
        let is_orphaned = |record: &&Record| undo_if_orphaned(record, &cx.roster).is_some();
        let records: Vec<_> = cx.ledger.records().filter(is_orphaned).cloned().collect();
        let to_ask: BTreeSet<_> = cx.membership.live_others().cloned().collect();
        let is_majority = 2 * (to_ask.len() + 1) > cx.roster.nodes.len();
        (is_majority && !records.is_empty()).then_some(Self { records, to_ask })
    }

    /// The nodes that have yet to say which sites they have.
    pub fn to_ask(&self) -> impl Iterator<Item = &NodeId> {
        self.to_ask.iter()
    }

    /// `has` says whether a site is in the roster of `node`.
    pub fn handle_sites(&mut self, node: &NodeId, has: impl Fn(&SiteName) -> bool) {
        self.to_ask.remove(node);
        self.records.retain(|record| undo(record).is_some_and(|(site, _)| !has(site)));
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Overwrites the records if every node has answered, and returns the sites that lost a record.
    /// A node that is down gets the new records later, like any others.
    pub(crate) fn overwrite(self, now: Time, cx: &mut NodeContext) -> BTreeSet<SiteName> {
        let mut sites = BTreeSet::new();
        for record in self.records.iter().filter(|_| self.to_ask.is_empty()) {
            // The site may have returned, or been pinned again, while the other nodes were asked.
            if cx.ledger.get(&record.fact.key()) == Some(record)
                && let Some((site, fact)) = undo_if_orphaned(record, &cx.roster)
            {
                cx.write(now, fact);
                sites.insert(site.clone());
            }
        }
        sites
    }
}

fn undo_if_orphaned<'a>(record: &'a Record, roster: &Roster) -> Option<(&'a SiteName, Fact)> {
    undo(record).filter(|(site, _)| !roster.sites.contains_key(*site))
}

/// If `record` is a pin or a diversion, returns its site and the fact that cancels it.
fn undo(record: &Record) -> Option<(&SiteName, Fact)> {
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

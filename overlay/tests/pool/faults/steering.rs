//! DNS always has somewhere to send a visitor, and after healing it gives the right answer.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::event::{DnsAnswer, Event};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;

use super::{Invariant, World};
use crate::driver::Pool;

/// A name server that is starting makes queries wait for this long.
const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Answers(BTreeMap<NodeId, BTreeMap<SiteName, DnsAnswer>>);

impl Answers {
    fn of(&self, node: &NodeId, site: &SiteName) -> &DnsAnswer {
        self.0.get(node).and_then(|answers| answers.get(site)).unwrap_or(&DnsAnswer::Direct)
    }
}

impl Invariant for Answers {
    fn handle_event(&mut self, _: &mut World, node: &NodeId, event: &Event) {
        if let Event::Answer { site, answer, .. } = event {
            self.0.entry(node.clone()).or_default().insert(site.clone(), answer.clone());
        }
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        self.0.remove(node);
    }

    fn check(&self, World { pool, .. }: &World, node: &NodeId) {
        if !pool.roster.has(node, Role::Dns) || pool.time_awake(node) < FIRST_ANSWER_WAIT {
            return;
        }
        for site in pool.roster.sites.keys() {
            let is_empty = match self.of(node, site) {
                DnsAnswer::Direct => pool.roster.addressless.contains(site),
                DnsAnswer::Proxies(proxies) => proxies.is_empty(),
            };
            assert!(!is_empty, "{node} has no address for {site}");
        }
    }

    fn check_healed(&mut self, World { pool, .. }: &mut World) {
        let everyone = DnsAnswer::Proxies(pool.roster.with(Role::Proxy).cloned().collect());
        for node in pool.roster.with(Role::Dns) {
            for site in pool.roster.sites.keys() {
                let is_diverted = pool.member(node.as_str()).site_state(site).is_diverted();
                let expected = if is_diverted { &everyone } else { &DnsAnswer::Direct };
                assert_eq!(self.of(node, site), expected, "{node} on {site}");
            }
        }
    }
}

//! The member's events that an operator should see in the log.

use floodway_overlay::event::{DnsAnswer, Event};
use floodway_overlay::member::Member;
use floodway_overlay::names::NodeId;
use floodway_overlay::protocol::divert::{Pin, SiteState};
use floodway_overlay::protocol::reports::UnfitReason;
use jiff::Timestamp;
use tracing::{info, warn};

use crate::config::show_duration;

pub(super) fn event(event: &Event, member: &Member) {
    match event {
        Event::Up(node) => info!(event = "node_up", %node, "node {node} is up"),
        Event::Down(node) => warn!(event = "node_down", %node, "node {node} is down"),
        Event::State { site, state: SiteState::Diverted(reason), .. } => {
            warn!(event = "diverted", %site, reason = %reason.name, "{site} is diverted ({reason})");
        }
        Event::State { site, state: SiteState::Direct, .. } => {
            info!(event = "released", %site, "{site} is direct again")
        }
        Event::StateHeard { site, state: SiteState::Diverted(reason), .. }
            if member.ledger().pin(site) == Pin::Direct =>
        {
            warn!(
                event = "held_direct", %site, reason = %reason.name,
                "{site} is pinned direct, or else it would be diverted ({reason})"
            );
        }
        Event::PinHeard { site, pin, .. } => match pin {
            Pin::Auto => info!(event = "pinned", %site, pin = "auto", "{site} is no longer pinned"),
            Pin::Direct => {
                info!(event = "pinned", %site, pin = "direct", "{site} is pinned direct")
            }
            Pin::Diverted => {
                info!(event = "pinned", %site, pin = "diverted", "{site} is pinned diverted")
            }
        },
        Event::WaitingRoom { site, is_open: true, .. } => {
            warn!(event = "room_opened", %site, "the waiting room of {site} is open")
        }
        Event::WaitingRoom { site, is_open: false, .. } => {
            info!(event = "room_closed", %site, "the waiting room of {site} is closed")
        }
        Event::Fitness { site, unfit: Some(why) } if *why != UnfitReason::Leaving => {
            warn!(event = "left_out", %site, "DNS leaves this node out for {site}: {why}");
        }
        Event::Fitness { site, unfit: None } if member.roster().sites.contains_key(site) => {
            info!(event = "let_in", %site, "this node can serve {site} again")
        }
        Event::Answer { site, answer: DnsAnswer::Direct, .. } => {
            info!(event = "dns_answer", %site, proxies = 0, "DNS gives no proxy for {site}")
        }
        Event::Answer { site, answer: DnsAnswer::Proxies(proxies), by_region } => {
            let listed =
                |nodes: &[NodeId]| Vec::from_iter(nodes.iter().map(NodeId::as_str)).join(", ");
            let regional = by_region
                .iter()
                .map(|(region, nodes)| format!("; from {region} to {}", listed(nodes)));
            let (proxies, names) = (proxies.len(), listed(proxies) + &String::from_iter(regional));
            info!(event = "dns_answer", %site, proxies, "DNS sends {site} to {names}");
        }
        // Every node logs how an order ended, since an operator cannot know which one placed it.
        Event::Certified { site, issued, is_new } => {
            if *is_new {
                let until = issued.bundle.not_after.try_into().ok();
                let until = until.and_then(|second| Timestamp::from_second(second).ok());
                let until = until.unwrap_or(Timestamp::MAX);
                info!(
                    event = "certified",
                    %site,
                    "the pool has a new certificate for {site}, valid until {until}"
                );
            }
            for (name, why) in &issued.left_out {
                warn!(
                    event = "name_refused",
                    %site,
                    %name,
                    "{name} is left out of the certificate for {site}: {why}; \
                     check its delegation and its CAA records"
                );
            }
        }
        Event::OrderFailed { site, node, reason, pause } => warn!(
            event = "order_failed",
            %site,
            %node,
            "node {node} could not get a certificate for {site}: {reason}; the next try is in {}",
            show_duration(pause)
        ),
        _ => {}
    }
}

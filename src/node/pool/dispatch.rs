//! Carries out what the member asks: its messages go to the mesh, and its events to their readers.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use floodway_overlay::{
    Answer, DecodeError, Event, Member, NodeId, Record, SearchId, SiteName, SiteState, Transmit,
};
use tokio::sync::{broadcast, oneshot, watch};
use tracing::{info, warn};

use super::metrics::Metrics;
use crate::link::Mesh;

/// Events that a reader may fall behind by: a large pool coming up at once, with its pushes.
const EVENT_BACKLOG: usize = 1024;

/// What the rest of the node reads without locking the member.
pub(super) struct Feeds {
    pub(super) proxies: watch::Sender<Arc<[NodeId]>>,
    pub(super) answers: watch::Sender<BTreeMap<SiteName, Answer>>,
    pub(super) ledger: watch::Sender<Vec<Record>>,
    /// Some peer has fallen silent.
    pub(super) silences: watch::Sender<()>,
    pub(super) events: broadcast::Sender<Event>,
}

impl Feeds {
    pub(super) fn new(member: &Member) -> Self {
        Self {
            proxies: watch::Sender::new(member.proxies().clone()),
            answers: watch::Sender::default(),
            ledger: watch::Sender::new(member.records()),
            silences: watch::Sender::default(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
        }
    }
}

pub(super) struct Core {
    pub(super) member: Member,
    /// Who waits for each open search. The member bounds their number, and ends every one.
    pub(super) searches: HashMap<SearchId, oneshot::Sender<Option<NodeId>>>,
    mesh: Mesh,
    metrics: Metrics,
    /// The nodes whose messages have been warned of.
    misunderstood: HashSet<NodeId>,
}

impl Core {
    pub(super) fn new(member: Member, mesh: Mesh, metrics: Metrics) -> Self {
        Self { member, searches: HashMap::new(), mesh, metrics, misunderstood: HashSet::new() }
    }

    pub(super) fn skip(&mut self, from: &NodeId, why: &DecodeError) {
        self.metrics.count_skipped();
        if self.misunderstood.insert(from.clone()) {
            warn!("skipped a message from node {from}: {why}; upgrade the older of the two");
        }
    }

    pub(super) fn flush(&mut self, feeds: &Feeds) {
        while let Some(Transmit { to, message }) = self.member.poll_transmit() {
            self.mesh.send(&to, message.encode().into());
        }
        while let Some(event) = self.member.poll_event() {
            log(&event);
            self.metrics.note(&event, &self.member);
            self.publish(event, feeds);
        }
    }

    fn publish(&mut self, event: Event, feeds: &Feeds) {
        match event {
            Event::Searched { id, holder } => {
                if let Some(asker) = self.searches.remove(&id) {
                    // The asker may have given up.
                    let _ = asker.send(holder);
                }
            }
            Event::Task { .. }
            | Event::PurgeHeard { .. }
            | Event::PurgeDue
            | Event::PurgeEnded { .. } => {}
            Event::Silent(_) => feeds.silences.send_replace(()),
            Event::LedgerChanged => feeds.ledger.send_modify(|all| *all = self.member.records()),
            Event::Answer { site, answer } => feeds.answers.send_modify(|answers| {
                answers.insert(site, answer);
            }),
            Event::Up(_) | Event::Down(_) => {
                feeds.proxies.send_replace(self.member.proxies().clone());
                let _ = feeds.events.send(event);
            }
            Event::State { .. } | Event::Probe(_) | Event::Fetch(_) | Event::Outdated(_) => {
                // A node has no reader for these unless one of its roles needs them.
                let _ = feeds.events.send(event);
            }
        }
    }
}

fn log(event: &Event) {
    match event {
        Event::Up(node) => info!("node {node} is up"),
        Event::Down(node) => warn!("node {node} is down"),
        Event::State { site, state: SiteState::Diverted(reason) } => {
            warn!("{site} is diverted ({reason})");
        }
        Event::State { site, state: SiteState::Direct } => {
            info!("{site} is released, since its traffic has stayed low");
        }
        Event::Answer { site, answer: Answer::Direct } => info!("DNS gives no proxy for {site}"),
        Event::Answer { site, answer: Answer::Proxies(proxies) } => {
            let names: Vec<_> = proxies.iter().map(NodeId::as_str).collect();
            info!("DNS sends {site} to {}", names.join(", "));
        }
        _ => {}
    }
}

//! Carries out what the member asks: its messages go to the mesh, and its events to their readers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use floodway_overlay::{
    Abandoned, Answer, Cue, DecodeError, Event, Member, NodeId, Pin, Record, SearchId, SiteState,
    SwitchId, Switched, TaskId, TicketKeyRing, Transmit, Turn, Unfit,
};
use tokio::sync::{Notify, broadcast, mpsc, oneshot, watch};
use tracing::{info, warn};

use super::Answers;
use super::metrics::Metrics;
use crate::control::Confirmation;
use crate::link::Mesh;
use crate::node::acme;

/// Events that a reader may fall behind by: a large pool coming up at once, with its pushes.
const EVENT_BACKLOG: usize = 1024;

/// What the rest of the node reads without locking the member.
pub(super) struct Feeds {
    pub(super) proxies: watch::Sender<Arc<[NodeId]>>,
    pub(super) answers: watch::Sender<Answers>,
    pub(super) ledger: watch::Sender<Vec<Record>>,
    /// What of that has reached the disk.
    pub(super) stored: watch::Sender<Vec<Record>>,
    /// Some peer has fallen silent.
    pub(super) silences: watch::Sender<()>,
    pub(super) ticket_keys: watch::Sender<TicketKeyRing>,
    pub(super) purge_due: Notify,
    pub(super) events: broadcast::Sender<Event>,
    /// Apart from the other events, which a crowd's worth of these would push out.
    pub(super) credits: broadcast::Sender<Event>,
}

impl Feeds {
    pub(super) fn new(member: &Member) -> Self {
        Self {
            proxies: watch::Sender::new(member.proxies().clone()),
            answers: watch::Sender::default(),
            ledger: watch::Sender::new(member.records()),
            stored: watch::Sender::new(member.records()),
            silences: watch::Sender::default(),
            ticket_keys: watch::Sender::default(),
            purge_due: Notify::new(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            credits: broadcast::Sender::new(EVENT_BACKLOG),
        }
    }
}

pub(super) struct Core {
    pub(super) member: Member,
    /// Who waits for each open search. The member bounds their number, and ends every one.
    pub(super) searches: HashMap<SearchId, oneshot::Sender<Option<NodeId>>>,
    /// The same for each large response, and for each purge and switch that this node began.
    pub(super) tasks: HashMap<TaskId, oneshot::Sender<Turn>>,
    pub(super) purges: HashMap<u64, oneshot::Sender<Confirmation>>,
    pub(super) switches: HashMap<SwitchId, oneshot::Sender<Result<Switched, Abandoned>>>,
    /// None may be lost. Only members cause them, and the member limits the open switches.
    cues: mpsc::UnboundedSender<Cue>,
    pub(super) unread_cues: mpsc::UnboundedReceiver<Cue>,
    mesh: Mesh,
    pub(super) metrics: Metrics,
    /// The nodes whose messages have been warned of.
    misunderstood: HashSet<NodeId>,
}

impl Core {
    pub(super) fn new(member: Member, mesh: Mesh, metrics: Metrics) -> Self {
        let (searches, tasks, purges, switches, misunderstood) = Default::default();
        let (cues, unread_cues) = mpsc::unbounded_channel();
        Self {
            member,
            searches,
            tasks,
            purges,
            switches,
            cues,
            unread_cues,
            mesh,
            metrics,
            misunderstood,
        }
    }

    pub(super) fn skip(&mut self, from: &NodeId, why: &DecodeError) {
        self.metrics.count_skipped();
        if self.misunderstood.insert(from.clone()) {
            warn!("skipped a message from node {from}: {why}; upgrade the older of the two");
        }
    }

    pub(super) fn flush(&mut self, feeds: &Feeds) {
        while let Some(Transmit { to, message }) = self.member.poll_transmit() {
            self.metrics.count_sent(&message);
            self.mesh.send(&to, message.encode().into());
        }
        while let Some(event) = self.member.poll_event() {
            log(&event, &self.member);
            self.metrics.note(&event, &self.member);
            self.publish(event, feeds);
        }
        self.metrics.read_queue(&self.member);
    }

    fn publish(&mut self, event: Event, feeds: &Feeds) {
        match event {
            Event::Searched { id, holder } => tell(self.searches.remove(&id), holder),
            Event::Task { id, turn } => tell(self.tasks.remove(&id), turn),
            Event::PurgeEnded { stamp, unconfirmed, down } => {
                tell(self.purges.remove(&stamp), Confirmation { down, unconfirmed })
            }
            Event::SwitchEnded { id, ending } => tell(self.switches.remove(&id), ending),
            Event::Cue(cue) => drop(self.cues.send(cue)),
            Event::PurgeDue => feeds.purge_due.notify_one(),
            Event::PurgeHeard { .. }
            | Event::PurgeMisnumbered(_)
            | Event::StateHeard { .. }
            | Event::PinHeard { .. }
            | Event::ReleasesHeard(_)
            | Event::Fitness { .. } => {}
            Event::Certified { .. } | Event::OrderFailed { .. } => acme::log(&event),
            Event::Silent(_) => feeds.silences.send_replace(()),
            Event::LedgerChanged => feeds.ledger.send_modify(|all| *all = self.member.records()),
            Event::Answer { site, answer, by_region } => feeds.answers.send_modify(|answers| {
                answers.insert(site, (answer, by_region));
            }),
            Event::TicketKeysChanged => {
                feeds.ticket_keys.send_replace(self.member.ticket_keys());
            }
            Event::Credit(..) => drop(feeds.credits.send(event)),
            Event::Up(_) | Event::Down(_) => {
                feeds.proxies.send_replace(self.member.proxies().clone());
                let _ = feeds.events.send(event);
            }
            Event::State { .. }
            | Event::ProbeDirect(_)
            | Event::ProbeOrigin(_)
            | Event::Fetch(_)
            | Event::Outdated(_) => {
                // A node has no reader for these unless one of its roles needs them.
                let _ = feeds.events.send(event);
            }
        }
    }
}

/// The asker may have given up.
fn tell<T>(asker: Option<oneshot::Sender<T>>, answer: T) {
    if let Some(asker) = asker {
        let _ = asker.send(answer);
    }
}

fn log(event: &Event, member: &Member) {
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
            if member.pin_of(site) == Pin::Direct =>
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
        Event::Fitness { site, unfit: Some(why) } if *why != Unfit::Leaving => {
            warn!(event = "left_out", %site, "DNS leaves this node out for {site}: {why}");
        }
        Event::Fitness { site, unfit: None } if member.roster().sites.contains_key(site) => {
            info!(event = "let_in", %site, "this node can serve {site} again")
        }
        Event::Answer { site, answer: Answer::Direct, .. } => {
            info!(event = "dns_answer", %site, proxies = 0, "DNS gives no proxy for {site}")
        }
        Event::Answer { site, answer: Answer::Proxies(proxies), by_region } => {
            let listed =
                |nodes: &[NodeId]| Vec::from_iter(nodes.iter().map(NodeId::as_str)).join(", ");
            let regional = by_region
                .iter()
                .map(|(region, nodes)| format!("; from {region} to {}", listed(nodes)));
            let (proxies, names) = (proxies.len(), listed(proxies) + &String::from_iter(regional));
            info!(event = "dns_answer", %site, proxies, "DNS sends {site} to {names}");
        }
        _ => {}
    }
}

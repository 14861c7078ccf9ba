//! The channels on which the driver passes the member's events to the rest of the node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::event::{DnsAnswer, Event, ProxiesByRegion};
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::Record;
use floodway_overlay::ticket_keys::TicketKeyRing;
use tokio::sync::{Notify, broadcast, watch};
use tokio::time::timeout;

/// How far a reader may fall behind. This is enough for thousands of sites that change at once.
const EVENT_BACKLOG: usize = 4096;
const CREDIT_BACKLOG: usize = 1024;

/// For each site: the general answer, and the answer for each region. A missing site is direct.
pub(crate) type DnsAnswers = BTreeMap<SiteName, (DnsAnswer, ProxiesByRegion)>;

pub(crate) type Records = Arc<[Arc<Record>]>;

pub(crate) struct Feeds {
    pub(super) events: broadcast::Sender<Event>,
    /// Kept apart, since a crowd causes so many that they would push the other events out.
    pub(super) credits: broadcast::Sender<Event>,
    /// Changes when a node comes up, goes down or stalls.
    pub(super) liveness: watch::Sender<()>,
    pub(crate) dns_answers: watch::Sender<DnsAnswers>,
    pub(crate) ticket_keys: watch::Sender<TicketKeyRing>,
    pub(crate) purge_due: Notify,
    pub(crate) ledger: watch::Sender<Records>,
    /// The records that have reached the disk. The ledger's writer sets this.
    pub(crate) stored: watch::Sender<Records>,
}

impl Feeds {
    pub(super) fn new(records: Records) -> Self {
        Self {
            events: broadcast::Sender::new(EVENT_BACKLOG),
            credits: broadcast::Sender::new(CREDIT_BACKLOG),
            liveness: watch::Sender::default(),
            dns_answers: watch::Sender::default(),
            ticket_keys: watch::Sender::default(),
            purge_due: Notify::new(),
            ledger: watch::Sender::new(records.clone()),
            stored: watch::Sender::new(records),
        }
    }

    /// The demand that neighbours credit to this node from now on.
    pub(crate) fn credits(&self) -> Events {
        Events::of(&self.credits)
    }

    /// Waits until a matching record is on disk. Returns false if that takes longer than `limit`.
    pub(crate) async fn until_stored(
        &self,
        limit: Duration,
        matches: impl Fn(&Record) -> bool,
    ) -> bool {
        let mut stored = self.stored.subscribe();
        timeout(limit, stored.wait_for(|all| all.iter().any(|it| matches(it)))).await.is_ok()
    }
}

/// A reader that falls too far behind loses the oldest events.
pub(crate) struct Events(broadcast::Receiver<Event>);

impl Events {
    pub(super) fn of(sender: &broadcast::Sender<Event>) -> Self {
        Self(sender.subscribe())
    }

    pub(crate) async fn next(&mut self) -> Option<Event> {
        loop {
            match self.0.recv().await {
                Err(broadcast::error::RecvError::Lagged(_)) => {}
                event => return event.ok(),
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

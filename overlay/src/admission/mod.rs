//! Spends each origin as one pool: sets the adaptive limit, and calls the waiting room's line.
//!
//! In calm times nothing is sent. The first node whose requests have to wait becomes the site's
//! leader, and says so by sending its decisions to all. The others then send it their readings. If
//! two lead at once, the shield or else the first by name goes on. If the leader falls silent, the
//! next takes over from its last decision, so each side of a split goes on alone.
//!
//! - `leader` turns readings into a decision.
//! - `adaptive_limit` finds the limit, and `parts` divides it among the nodes.
//! - `usage` says who has had the origin's time.
//!
//! A node carries out a decision in its [`scheduler`](crate::scheduler) and its
//! [`waiting_room`](crate::waiting_room).

mod adaptive_limit;
mod leader;
mod parts;
mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

use self::adaptive_limit::Sample;
use self::leader::{Ceiling, Leader};
use crate::context::NodeContext;
use crate::event::Event;
use crate::names::{NodeId, SiteName};
use crate::protocol::Message;
use crate::protocol::admission::{Decision, Reading, RoomState, Subscriber, Timestamp};
use crate::roster::Roster;
use crate::scheduler::Rank;
use crate::time::{Periodic, Time};

/// Readings and decisions go out on every second call of a driver that calls each 100 ms.
const PERIOD: Duration = Duration::from_millis(150);
/// A node takes over after this much silence, and a little later for each node that ranks before it.
const LEADER_TIMEOUT: Duration = Duration::from_secs(1);
const STAGGER: Duration = Duration::from_millis(300);
/// A decision is forgotten after this long, so no node waits longer to take over.
const DECISION_LIFETIME: Duration = Duration::from_secs(3);
/// A node that has just started listens for this long before it leads. It could otherwise displace
/// a leader that knows the line.
const LISTENING_TIME: Duration = Duration::from_millis(1500);

/// A node's schedulers and waiting rooms, as its driver has them.
pub trait LocalAdmission {
    /// `None` if the node does not serve the site.
    fn take_reading(&mut self, site: &SiteName) -> Option<Reading>;

    fn follow(&mut self, site: &SiteName, instruction: Instruction);
}

/// What one node is to do for one site.
#[derive(Clone, Debug, PartialEq)]
pub struct Instruction {
    /// For [`Scheduler::follow`](crate::scheduler::Scheduler::follow).
    pub part: Option<usize>,
    /// Requests are waiting for the origin, at some node.
    pub is_saturated: bool,
    /// For [`WaitingRoom::follow`](crate::waiting_room::WaitingRoom::follow).
    pub clock: Timestamp,
    pub room: RoomState,
}

/// What an operator sees of one site, for the whole pool.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AdmissionStatus {
    /// `None` in calm times, when the limit is `origin_limit.in_flight`.
    pub limit: Option<u32>,
    pub is_room_open: bool,
    pub waiting: u32,
    /// Of a visitor who comes now. `None` while there is a line and nobody is being let in.
    pub wait: Option<Duration>,
    pub admissions_per_minute: f64,
    /// Shares of the origin's time in the last ten seconds or so. Empty in calm times.
    pub usage_by_rank: Vec<(Rank, f64)>,
    pub usage_by_address: Vec<(Subscriber, f64)>,
}

struct SiteAdmission {
    /// When the node started.
    started: Time,
    /// The clock of the last leader, or else this node's own, and when it was read.
    clock: (Timestamp, Time),
    /// The last decision, with its author and when it came.
    decision: Option<(NodeId, Time, Decision)>,
    leader: Option<Box<Leader>>,
}

pub(crate) struct Admission {
    own_clock: (Timestamp, Time),
    periods: Periodic,
    sites: BTreeMap<SiteName, SiteAdmission>,
}

impl Admission {
    pub(crate) fn new(now: Time, wall: Duration) -> Self {
        let own_clock = (Timestamp::default() + wall, now);
        Self { own_clock, periods: Periodic::new(now, PERIOD), sites: BTreeMap::new() }
    }

    /// Exchanges readings and instructions with the node's own parts.
    pub(crate) fn run(&mut self, now: Time, local: &mut impl LocalAdmission, cx: &mut NodeContext) {
        let (is_due, roster) = (self.periods.tick(now), cx.roster.clone());
        self.sites.retain(|site, _| roster.sites.contains_key(site));
        for (site, &in_flight) in &roster.origin_limits {
            let state = self.site(site);
            if is_due && let Some(reading) = local.take_reading(site) {
                let is_adaptive = !roster.fixed_limits.contains(site);
                let ceiling = Ceiling { in_flight: in_flight as u32, is_adaptive };
                state.handle_own_reading(now, site, reading, ceiling, cx);
            }
            local.follow(site, state.instruction(now));
        }
    }

    /// Forgets the decisions of leaders that have gone, and that nobody has replaced.
    pub(crate) fn handle_timeout(&mut self, now: Time) {
        for state in self.sites.values_mut().filter(|state| state.leader.is_none()) {
            state.decision.take_if(|(_, heard, _)| now - *heard > 2 * DECISION_LIFETIME);
        }
    }

    pub(crate) fn handle_reading(
        &mut self,
        now: Time,
        from: &NodeId,
        site: &SiteName,
        reading: Reading,
    ) {
        if let Some(leader) = self.sites.get_mut(site).and_then(|state| state.leader.as_mut()) {
            leader.handle_reading(now, from, reading);
        }
    }

    pub(crate) fn handle_decision(
        &mut self,
        now: Time,
        from: &NodeId,
        site: &SiteName,
        decision: Decision,
        cx: &mut NodeContext,
    ) {
        if !cx.roster.sites.contains_key(site) {
            return;
        }
        let state = self.site(site);
        let is_superseded = state.decision.as_ref().is_some_and(|(leader, heard, last)| {
            let is_late = leader == from && decision.clock < last.clock;
            let is_outranked = rank(&cx.roster, site, leader) < rank(&cx.roster, site, from);
            now - *heard < LEADER_TIMEOUT && (is_late || is_outranked)
        });
        // A leader that stops does not stop another that has work to do.
        let is_needless = decision.is_last && state.leader.is_some();
        if !is_superseded && !is_needless {
            (state.leader, state.clock) = (None, (decision.clock, now));
            state.adopt(now, site, from.clone(), decision, cx);
        }
    }

    pub(crate) fn status(&self, site: &SiteName) -> AdmissionStatus {
        let Some((.., decision)) = self.sites.get(site).and_then(|state| state.decision.as_ref())
        else {
            return AdmissionStatus { wait: Some(Duration::ZERO), ..AdmissionStatus::default() };
        };
        let (room, share) = (&decision.room, |thousandths| f64::from(thousandths) / 1000.0);
        let addresses = decision.usage_by_address.iter();
        AdmissionStatus {
            limit: Some(decision.limit),
            is_room_open: room.is_open,
            waiting: room.length(),
            wait: if room.has_line { room.wait_at(room.length()) } else { Some(Duration::ZERO) },
            admissions_per_minute: if room.has_line { f64::from(room.pace) / 60.0 } else { 0.0 },
            usage_by_rank: Rank::ALL.into_iter().zip(decision.usage_by_rank.map(share)).collect(),
            usage_by_address: addresses.map(|&(from, usage)| (from, share(usage))).collect(),
        }
    }

    fn site(&mut self, site: &SiteName) -> &mut SiteAdmission {
        let clock @ (_, started) = self.own_clock;
        let new = SiteAdmission { started, clock, decision: None, leader: None };
        self.sites.entry(site.clone()).or_insert(new)
    }
}

impl SiteAdmission {
    fn handle_own_reading(
        &mut self,
        now: Time,
        site: &SiteName,
        reading: Reading,
        ceiling: Ceiling,
        cx: &mut NodeContext,
    ) {
        let is_new = now - self.started < LISTENING_TIME && cx.roster.nodes.len() > 1;
        if self.leader.is_none() {
            match &self.decision {
                Some((leader, heard, _)) if now - *heard < takeover_delay(site, cx) => {
                    return cx.out.send(leader, Message::Reading(site.clone(), reading.into()));
                }
                None if !is_under_pressure(&reading) || is_new => return,
                last => {
                    let last = last.as_ref().map(|(.., decision)| decision);
                    self.leader = Some(Leader::new(now, ceiling, last).into());
                }
            }
        }
        let clock = self.timestamp(now);
        let Some(leader) = &mut self.leader else { return };
        leader.handle_reading(now, &cx.me, reading);
        let (decision, parts) = leader.decide(now, clock, ceiling);
        // A node that has not been heard from gets one permit.
        let for_node = |node: &NodeId| Decision {
            part: parts.as_ref().map(|parts| parts.get(node).copied().unwrap_or(1)),
            ..decision.clone()
        };
        for node in cx.membership.live_others() {
            cx.out.send(node, Message::Decision(site.clone(), for_node(node).into()));
        }
        self.leader.take_if(|_| decision.is_last);
        self.adopt(now, site, cx.me.clone(), for_node(&cx.me), cx);
    }

    fn adopt(
        &mut self,
        now: Time,
        site: &SiteName,
        leader: NodeId,
        decision: Decision,
        cx: &mut NodeContext,
    ) {
        let was_open = self.decision.as_ref().is_some_and(|(.., last)| last.room.is_open);
        let is_open = decision.room.is_open;
        if is_open != was_open {
            cx.out.emit(Event::WaitingRoom { site: site.clone(), is_open, leader: leader.clone() });
        }
        self.decision = (!decision.is_last).then_some((leader, now, decision));
    }

    fn timestamp(&self, now: Time) -> Timestamp {
        self.clock.0 + (now - self.clock.1)
    }

    fn instruction(&self, now: Time) -> Instruction {
        let decision = self.decision.as_ref().map(|(.., decision)| decision);
        Instruction {
            part: decision.and_then(|decision| decision.part).map(|part| part as usize),
            is_saturated: decision.is_some_and(|decision| decision.is_saturated),
            clock: self.timestamp(now),
            room: decision.map(|decision| decision.room.clone()).unwrap_or_default(),
        }
    }
}

fn is_under_pressure(Reading { origin, line }: &Reading) -> bool {
    let (successes, failures) = (origin.successes, origin.failures);
    let sample =
        Sample { successes, failures, is_saturated: origin.is_saturated, ..Sample::default() };
    sample.is_under_pressure() || line.waits > 0
}

/// The lowest leads. The shield has the origin's readings at first hand.
fn rank<'a>(roster: &Roster, site: &SiteName, node: &'a NodeId) -> (bool, &'a NodeId) {
    (roster.shield(site) != Some(node), node)
}

fn takeover_delay(site: &SiteName, cx: &NodeContext) -> Duration {
    let (roster, own) = (&cx.roster, rank(&cx.roster, site, &cx.me));
    let servers = cx.membership.live_others().filter(|node| roster.serves(node, site));
    let before = servers.filter(|node| rank(roster, site, node) < own).count();
    (LEADER_TIMEOUT + STAGGER * before as u32).min(DECISION_LIFETIME)
}

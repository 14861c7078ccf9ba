//! Former names, until their callers have moved.

use std::collections::BTreeSet;
use std::sync::Arc;

pub use crate::acme::{
    ChallengeSet as Challenges, ConfirmError as Unconfirmed, FailureKind as Setback, Order,
    OrderOutcome as Outcome, OrderReason as Cause,
};
pub use crate::chord::{
    Contact, LookupResult as Found, Point, REPLY_TIMEOUT as PATIENCE, Ring, RingMessage,
};
pub use crate::content::{Blob, ContentHash};
pub use crate::divert::{HotSet as Hot, OriginStats as Vitals, OrphanedRecords as Leftovers};
pub use crate::event::{
    Activation as Showing, DnsAnswer as Answer, Event, ProxiesByRegion as ByRegion,
    PublishAction as Cue, SwitchError as Abandoned, TaskDecision as Turn, TaskId,
};
pub use crate::handover::{Handover, Task};
pub use crate::member::{Member, MemberInit as Start};
pub use crate::membership::Partners;
pub use crate::names::{NameError, NodeId, ObjectId, ObjectRef as Wanted, Region, SiteName};
pub use crate::origin_limit::{LimitShares as Sharers, PERMIT_LIFETIME as PLACES_LIFE};
pub use crate::outbox::{Outbox, Transmit};
pub use crate::placement::{
    CopyDecision as Decision, Demand, DemandThresholds as Thresholds, Hop, next_hop, rank,
};
pub use crate::protocol::acme::{
    Account, AttemptStage as Stage, CertificateBundle as Bundle, CertificateSpec as Terms,
    Challenge, IssuedCertificate as Issued, OrderAttempt as Attempt, PrivateKey,
    RejectedNames as LeftOut,
};
pub use crate::protocol::divert::{DivertReason as Reason, Pin, SiteState};
pub use crate::protocol::handover::HandoverMessage;
pub use crate::protocol::placement::{Coordinate, CoordinateEstimate as Fix};
pub use crate::protocol::publish::{
    ContentChange as Change, ReleaseMode as Manner, Releases, SwitchId, SwitchMessage,
    SwitchReport as Switched,
};
pub use crate::protocol::purge::{Purge, PurgeMark, PurgeTarget as Target};
pub use crate::protocol::reports::{
    PublicPort as Door, Report, Traffic, TrafficBySite as Served, UnfitReason as Unfit,
};
pub use crate::protocol::search::{SearchId, SearchMessage};
pub use crate::protocol::ticket_keys::TicketKey;
pub use crate::protocol::{DecodeError, Fact, Message, Record, Version};
pub use crate::purge::PurgeWork;
pub use crate::roster::{
    HandoverPolicy as Policy, HandoverSettings as Balance, LoadClass as Load, Monitoring,
    PushSettings as Push, ReturnToDirect as Release, Role, Roster, SearchScope as Scope, Trigger,
};
pub use crate::routing::Search;
pub use crate::ticket_keys::{TICKET_LIFETIME, TICKET_ROTATION, TicketKeyRing};
pub use crate::time::Time;

impl Member {
    pub fn handle_served(&mut self, now: Time, served: Served) {
        self.handle_traffic(now, served);
    }

    pub fn rate(&self, site: &SiteName) -> f64 {
        self.request_rate(site)
    }

    pub fn is_silent(&self, node: &NodeId) -> bool {
        self.is_unresponsive(node)
    }

    pub fn state(&self, site: &SiteName) -> SiteState {
        self.site_state(site)
    }

    pub fn pin_of(&self, site: &SiteName) -> Pin {
        self.ledger().pin(site)
    }

    pub fn pin(&mut self, now: Time, site: SiteName, pin: Pin) -> Record {
        self.set_pin(now, site, pin)
    }

    pub fn certificate(&self, site: &SiteName) -> Option<&Arc<Issued>> {
        self.ledger().certificate(site)
    }

    pub fn releases(&self, site: &SiteName) -> Option<&Releases> {
        self.ledger().releases(site)
    }

    pub fn release_waits_for(&self, now: Time, site: &SiteName) -> Vec<String> {
        self.return_to_direct_waits_for(now, site)
    }

    pub fn handle_vitals(&mut self, now: Time, site: &SiteName, stats: Vitals) {
        self.handle_origin_stats(now, site, stats);
    }

    pub fn handle_failed_probe(&mut self, now: Time, site: &SiteName) {
        self.handle_failed_direct_probe(now, site);
    }

    pub fn to_knock_at(&self) -> Vec<NodeId> {
        self.port_check_targets()
    }

    pub fn knocked(&mut self, proxy: &NodeId, port: Door, accepted: bool) {
        self.report_port_check(proxy, port, accepted);
    }

    pub fn unfit(&self, node: &NodeId) -> impl Iterator<Item = (&SiteName, &Unfit)> {
        self.unfit_sites(node)
    }

    pub fn leftovers(&self) -> Option<Leftovers> {
        self.orphaned_records()
    }

    pub fn drop_leftovers(&mut self, now: Time, orphans: Leftovers) -> BTreeSet<SiteName> {
        self.drop_orphaned_records(now, orphans)
    }

    pub fn coordinate(&self, node: &NodeId) -> Option<Coordinate> {
        self.coordinates().of(node)
    }

    pub fn next_hop(&self, above: &[NodeId]) -> Option<NodeId> {
        self.coordinates().next_hop(above)
    }

    pub fn hand_out_places(&mut self, now: Time, set: impl FnMut(&SiteName, usize) -> usize) {
        self.grant_origin_permits(now, set);
    }

    pub fn arrive(&mut self, now: Time, task: Task) -> TaskId {
        self.queue_task(now, task)
    }

    pub fn finish(&mut self, now: Time, task: TaskId) {
        self.finish_task(now, task);
    }

    pub fn queue(&self, node: &NodeId) -> usize {
        self.queue_length(node)
    }

    pub fn outdate(&mut self, object: ObjectId) {
        self.invalidate(object);
    }

    pub fn switch(&mut self, now: Time, change: Change) -> SwitchId {
        self.begin_switch(now, change)
    }

    pub fn call_off(&mut self, now: Time, id: SwitchId) {
        self.cancel_switch(now, id);
    }

    pub fn lacking(&self, site: &SiteName) -> Option<ContentHash> {
        self.missing_release(site)
    }

    pub fn handle_obtained(&mut self, now: Time, site: &SiteName, release: ContentHash) {
        self.handle_release_fetched(now, site, release);
    }

    pub fn keep_account(&mut self, now: Time, spec: &Terms, account: Account) {
        self.save_account(now, spec, account);
    }

    pub fn challenges(&mut self, now: Time) -> Challenges {
        self.due_challenges(now)
    }

    pub fn handle_answering(&mut self, challenges: Challenges) {
        self.handle_challenges_served(challenges);
    }
}

impl Handover {
    pub fn arrive(&mut self, now: Time, task: Task, out: &mut Outbox) -> TaskId {
        self.queue_task(now, task, out)
    }

    pub fn finish(&mut self, now: Time, id: TaskId, out: &mut Outbox) {
        self.finish_task(now, id, out);
    }
}

impl Sharers<'_> {
    pub fn part(self, whole: usize, node: &NodeId) -> usize {
        self.share_of(whole, node)
    }
}

impl Issued {
    pub fn answers(&self, spec: &Terms) -> bool {
        self.was_ordered_for(spec)
    }
}

impl Contact {
    pub fn point(&self) -> Point {
        self.point
    }
}

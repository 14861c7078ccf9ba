//! Changes content on every node at the same instant, by the two phases of NPS (Nishiuma et al.
//! 2002).
//!
//! - The node that was asked is the `leader` of the switch.
//! - Each live server is a `follower`: it prepares the change, hidden from visitors, and says so.
//! - The leader then samples each follower's `clock`, and tells it when to switch.
//! - Every switch writes a record, so a switch that happened on any node reaches all of them.
//!   `releases` works out the record of a release.
//! - A node's `schedule` says which release it serves when, and so whether it is behind the ledger.
//! - `context` is what the leader and the follower share.

mod clock;
mod context;
mod follower;
mod leader;
mod releases;
mod schedule;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use self::context::SwitchContext;
use self::follower::Follower;
use self::leader::Leader;
use self::schedule::Schedule;
use crate::content::ContentHash;
use crate::context::NodeContext;
use crate::event::{Event, PublishAction};
use crate::names::{NodeId, SiteName};
use crate::protocol::publish::{ContentChange, SwitchId, SwitchMessage, SwitchStep};
use crate::protocol::purge::Purge;
use crate::time::Time;

/// Emits [`Event::Publish`] and [`Event::SwitchEnded`].
pub(crate) struct Publish {
    leader: Leader,
    follower: Follower,
    schedule: Schedule,
}

impl Publish {
    /// `seed` must differ between nodes, and between starts.
    pub(crate) fn new(seed: u64) -> Self {
        let (follower, schedule) = Default::default();
        Self { leader: Leader::new(seed), follower, schedule }
    }

    pub(crate) fn begin(
        &mut self,
        now: Time,
        change: ContentChange,
        cx: &mut NodeContext,
    ) -> SwitchId {
        self.run(now, cx, |leader, _, cx| leader.begin(change, cx))
    }

    pub(crate) fn cancel(&mut self, now: Time, id: SwitchId, cx: &mut NodeContext) {
        self.run(now, cx, |leader, _, cx| leader.cancel(id, cx));
    }

    pub(crate) fn handle_message(
        &mut self,
        now: Time,
        from: &NodeId,
        message: SwitchMessage,
        cx: &mut NodeContext,
    ) {
        self.run(now, cx, |leader, follower, cx| deliver(from, message, leader, follower, cx));
    }

    pub(crate) fn handle_prepared(
        &mut self,
        now: Time,
        id: SwitchId,
        result: Result<(), String>,
        cx: &mut NodeContext,
    ) {
        self.run(now, cx, |_, follower, cx| follower.handle_prepared(id, result, cx));
    }

    pub(crate) fn handle_switched(&mut self, now: Time, id: SwitchId, cx: &mut NodeContext) {
        self.run(now, cx, |_, follower, cx| follower.handle_switched(id, cx));
    }

    pub(crate) fn handle_purge(&mut self, now: Time, purge: &Purge, cx: &mut NodeContext) {
        self.run(now, cx, |_, follower, cx| follower.handle_purge(purge, cx));
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, cx: &mut NodeContext) {
        self.run(now, cx, |leader, follower, cx| {
            follower.handle_timeout(cx);
            leader.advance_all(cx);
        });
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.leader.poll_timeout().into_iter().chain(self.follower.poll_timeout()).min()
    }

    pub(crate) fn waits_for(&self, site: &SiteName) -> BTreeSet<NodeId> {
        self.leader.unready(site).cloned().collect()
    }

    /// Whether a refresh is about to take effect here. Purges must wait for it, or the refresh's
    /// own purge would drop the old copies before the new copies replace them.
    pub(crate) fn is_refresh_pending(&self) -> bool {
        self.follower.is_refresh_pending()
    }

    /// For each site, the stamp of the record of the last release in this node's schedule.
    pub(crate) fn release_stamps(&self) -> BTreeMap<SiteName, u64> {
        self.schedule.stamps()
    }

    pub(crate) fn missing_release(&self, site: &SiteName, cx: &NodeContext) -> Option<ContentHash> {
        let (record, releases) = cx.ledger.releases_record(site)?;
        let is_behind = self.schedule.last(site).is_none_or(|last| record.replaces(last));
        (is_behind && cx.roster.serves(&cx.me, site)).then_some(releases.current)
    }

    /// Asks the driver to fetch the site's current release, if this node lacks it.
    pub(crate) fn catch_up(&self, site: &SiteName, cx: &mut NodeContext) {
        if self.missing_release(site, cx).is_some() {
            cx.out.emit(Event::Publish(PublishAction::CatchUp(site.clone())));
        }
    }

    pub(crate) fn handle_release_fetched(
        &mut self,
        now: Time,
        site: &SiteName,
        release: ContentHash,
        cx: &mut NodeContext,
    ) {
        if self.missing_release(site, cx) == Some(release)
            && let Some((record, _)) = cx.ledger.releases_record(site)
        {
            let age = cx.ledger.age(now, &record.version);
            self.schedule.add(now, record, (now, age), &mut cx.out);
        }
    }

    /// Calls `action`, and then delivers what this node's leader and follower sent to each other.
    fn run<T>(
        &mut self,
        now: Time,
        NodeContext { me, roster, membership, ledger, out }: &mut NodeContext,
        action: impl FnOnce(&mut Leader, &mut Follower, &mut SwitchContext<'_>) -> T,
    ) -> T {
        let Self { leader, follower, schedule } = self;
        let loopback = VecDeque::new();
        let mut cx = SwitchContext { now, me, roster, membership, ledger, schedule, out, loopback };
        let result = action(leader, follower, &mut cx);
        while let Some(message) = cx.loopback.pop_front() {
            deliver(me, message, leader, follower, &mut cx);
        }
        result
    }
}

fn deliver(
    from: &NodeId,
    SwitchMessage { id, step }: SwitchMessage,
    leader: &mut Leader,
    follower: &mut Follower,
    cx: &mut SwitchContext<'_>,
) {
    match step {
        SwitchStep::Prepare(change) => follower.handle_prepare(from, id, change, cx),
        SwitchStep::Poll { sent } => follower.handle_poll(from, id, sent, cx),
        SwitchStep::Announce(announcement) => follower.handle_announcement(id, announcement, cx),
        SwitchStep::End => follower.handle_end(id, cx),
        SwitchStep::Status { echo, clock, stage } => {
            leader.handle_status(from, id, echo.map(|sent| (sent, clock)), stage, cx);
        }
    }
}

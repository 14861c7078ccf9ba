//! A server's side of the switches that it has been asked to prepare.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::context::{IDLE_TIMEOUT, MAX_LEAD_TIME, SwitchContext};
use crate::event::{Event, PublishAction};
use crate::names::NodeId;
use crate::protocol::publish::{Announcement, ContentChange, FollowerStage, SwitchId, SwitchStep};
use crate::protocol::purge::{Purge, PurgeTarget};
use crate::protocol::{Record, RecordKey};
use crate::time::Time;

/// The most switches that may be under way at one node.
const MAX_OPEN: usize = 16;

#[derive(Default)]
pub(super) struct Follower(BTreeMap<SwitchId, FollowedSwitch>);

struct FollowedSwitch {
    leader: NodeId,
    change: Arc<ContentChange>,
    stage: FollowerStage,
    expires: Time,
    /// The record to put in the ledger, and when.
    due: Option<(Time, Record)>,
    /// For a refresh: how many of its URLs have a purge in the ledger.
    purged_urls: usize,
}

impl Follower {
    pub(super) fn handle_prepare(
        &mut self,
        leader: &NodeId,
        id: SwitchId,
        change: Arc<ContentChange>,
        cx: &mut SwitchContext<'_>,
    ) {
        if self.0.contains_key(&id) {
            return;
        }
        let open = self.0.values().filter(|switch| switch.stage != FollowerStage::Switched);
        let refusal = if !change.is_served_by(cx.me, cx.roster) {
            "does not serve the site; give every node the same pool file"
        } else if open.count() >= MAX_OPEN {
            "has too many other changes under way"
        } else {
            cx.emit(PublishAction::Prepare { id, leader: leader.clone(), change: change.clone() });
            let (leader, expires) = (leader.clone(), cx.now + IDLE_TIMEOUT);
            let stage = FollowerStage::Preparing;
            let switch =
                FollowedSwitch { leader, change, stage, expires, due: None, purged_urls: 0 };
            self.0.insert(id, switch);
            return;
        };
        send_status(leader, id, None, FollowerStage::Failed(refusal.into()), cx);
    }

    pub(super) fn handle_poll(
        &mut self,
        leader: &NodeId,
        id: SwitchId,
        sent: Time,
        cx: &mut SwitchContext<'_>,
    ) {
        let stage = self.0.get_mut(&id).map_or(FollowerStage::Unaware, |switch| {
            switch.expires = cx.now + IDLE_TIMEOUT;
            switch.stage.clone()
        });
        send_status(leader, id, Some(sent), stage, cx);
    }

    pub(super) fn handle_prepared(
        &mut self,
        id: SwitchId,
        result: Result<(), String>,
        cx: &mut SwitchContext<'_>,
    ) {
        let Some(switch) =
            self.0.get_mut(&id).filter(|switch| switch.stage == FollowerStage::Preparing)
        else {
            return;
        };
        let latest = match &*switch.change {
            ContentChange::Release { site, .. } => {
                cx.ledger.get(&RecordKey::Releases(site.clone()))
            }
            ContentChange::Refresh(_) => None,
        };
        let ready = FollowerStage::Ready(latest.cloned().map(Box::new));
        switch.set_stage(id, result.map_or_else(FollowerStage::Failed, |()| ready), cx);
    }

    pub(super) fn handle_announcement(
        &mut self,
        id: SwitchId,
        announcement: Announcement,
        cx: &mut SwitchContext<'_>,
    ) {
        let Some(switch) = self.0.get_mut(&id) else { return };
        if !matches!(switch.stage, FollowerStage::Ready(_)) {
            return;
        }
        // The leader may have sampled this node's clock before a restart, so `at` could be far off.
        let at = announcement.at.clamp(cx.now, cx.now + announcement.lead.min(MAX_LEAD_TIME));
        let mut record = None;
        if let (ContentChange::Release { site, .. }, Some(decided)) =
            (&*switch.change, announcement.record)
        {
            cx.schedule.add(cx.now, &decided, (at, Duration::ZERO), cx.out);
            record = Some((site.clone(), decided.version.clone()));
            switch.due = Some((at, *decided));
        }
        (switch.stage, switch.expires) = (FollowerStage::Announced, cx.now + IDLE_TIMEOUT);
        cx.emit(PublishAction::Switch { id, at, record });
    }

    /// If the purge of a refresh arrives before its announcement, the purge acts as the
    /// announcement.
    pub(super) fn handle_purge(&mut self, purge: &Purge, cx: &mut SwitchContext<'_>) {
        if let Some(PurgeTarget::Refreshed { by, .. }) = purge.targets.first()
            && let Some(switch) = self.0.get_mut(by)
        {
            switch.purged_urls += purge.targets.len();
            let announcement = Announcement { at: cx.now, lead: Duration::ZERO, record: None };
            self.handle_announcement(*by, announcement, cx);
        }
    }

    pub(super) fn is_refresh_pending(&self) -> bool {
        self.0.values().any(FollowedSwitch::is_refresh_pending)
    }

    pub(super) fn handle_switched(&mut self, id: SwitchId, cx: &mut SwitchContext<'_>) {
        if let Some(switch) =
            self.0.get_mut(&id).filter(|switch| switch.stage == FollowerStage::Announced)
        {
            switch.wind_up(id, cx);
            switch.set_stage(id, FollowerStage::Switched, cx);
        }
    }

    pub(super) fn handle_end(&mut self, id: SwitchId, cx: &mut SwitchContext<'_>) {
        if self.0.get(&id).is_some_and(|switch| switch.stage != FollowerStage::Announced)
            && let Some(mut switch) = self.0.remove(&id)
        {
            switch.wind_up(id, cx);
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut SwitchContext<'_>) {
        let now = cx.now;
        for switch in self.0.values_mut() {
            if let Some((_, record)) = switch.due.take_if(|(at, _)| *at <= now) {
                cx.ledger.handle_record(record, cx.out);
            }
        }
        for (id, mut switch) in self.0.extract_if(.., |_, switch| switch.expires <= now) {
            switch.wind_up(id, cx);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.0
            .values()
            .map(|switch| switch.due.as_ref().map_or(switch.expires, |(at, _)| *at))
            .min()
    }
}

impl FollowedSwitch {
    fn set_stage(&mut self, id: SwitchId, stage: FollowerStage, cx: &mut SwitchContext<'_>) {
        self.stage = stage;
        send_status(&self.leader, id, None, self.stage.clone(), cx);
    }

    fn is_refresh_pending(&self) -> bool {
        self.stage == FollowerStage::Announced && matches!(*self.change, ContentChange::Refresh(_))
    }

    /// Writes any records that the switch still needs, and lets the driver discard what it prepared
    /// unless it has switched.
    fn wind_up(&mut self, id: SwitchId, cx: &mut SwitchContext<'_>) {
        if let Some((_, record)) = self.due.take() {
            cx.ledger.handle_record(record, cx.out);
        }
        if let (FollowerStage::Announced, ContentChange::Refresh(urls)) =
            (&self.stage, &*self.change)
        {
            // The leader may have died after its announcement, and before it wrote the purges.
            if self.purged_urls < urls.values().map(Vec::len).sum() {
                cx.write_purges(id, &self.change);
            }
            cx.out.emit(Event::PurgeDue);
        }
        if self.stage != FollowerStage::Switched {
            cx.emit(PublishAction::Forget(id));
        }
    }
}

fn send_status(
    leader: &NodeId,
    id: SwitchId,
    echo: Option<Time>,
    stage: FollowerStage,
    cx: &mut SwitchContext<'_>,
) {
    cx.send(leader, id, SwitchStep::Status { echo, clock: cx.now, stage });
}

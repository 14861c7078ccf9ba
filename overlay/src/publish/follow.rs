//! A server's part in the switches that it has been asked to prepare.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Change, Cue, LONGEST_LEAD, Notice, Parts, SILENCE, Stage, SwitchId, Word};
use crate::record::Key;
use crate::{Event, NodeId, Purge, Record, Target, Time};

/// Switches that may be under way at one node.
const MAX_OPEN: usize = 16;

#[derive(Default)]
pub(crate) struct Following(BTreeMap<SwitchId, Part>);

struct Part {
    leader: NodeId,
    change: Arc<Change>,
    stage: Stage,
    lapses: Time,
    /// What goes into the ledger, and when.
    due: Option<(Time, Record)>,
    /// How many of a refresh's URLs the ledger has the purges of.
    on_record: usize,
}

impl Following {
    pub(super) fn prepare(
        &mut self,
        leader: &NodeId,
        id: SwitchId,
        change: Arc<Change>,
        parts: &mut Parts<'_>,
    ) {
        if self.0.contains_key(&id) {
            return;
        }
        let open = self.0.values().filter(|part| part.stage != Stage::Switched);
        let refusal = if !change.is_served_by(parts.me, parts.roster) {
            "does not serve the site; give every node the same pool file"
        } else if open.count() >= MAX_OPEN {
            "has too many other changes under way"
        } else {
            parts.cue(Cue::Prepare { id, leader: leader.clone(), change: change.clone() });
            let (leader, lapses) = (leader.clone(), parts.now + SILENCE);
            let stage = Stage::Preparing;
            self.0.insert(id, Part { leader, change, stage, lapses, due: None, on_record: 0 });
            return;
        };
        answer(leader, id, None, Stage::Failed(refusal.into()), parts);
    }

    pub(super) fn handle_ask(
        &mut self,
        leader: &NodeId,
        id: SwitchId,
        sent: Time,
        parts: &mut Parts<'_>,
    ) {
        let stage = self.0.get_mut(&id).map_or(Stage::Unaware, |part| {
            part.lapses = parts.now + SILENCE;
            part.stage.clone()
        });
        answer(leader, id, Some(sent), stage, parts);
    }

    pub(crate) fn handle_prepared(
        &mut self,
        id: SwitchId,
        outcome: Result<(), String>,
        parts: &mut Parts<'_>,
    ) {
        let Some(part) = self.0.get_mut(&id).filter(|part| part.stage == Stage::Preparing) else {
            return;
        };
        let latest = match &*part.change {
            Change::Release { site, .. } => parts.ledger.get(&Key::Releases(site.clone())),
            Change::Refresh(_) => None,
        };
        let ready = Stage::Ready(latest.cloned().map(Box::new));
        part.reach(id, outcome.map_or_else(Stage::Failed, |()| ready), parts);
    }

    pub(super) fn handle_notice(&mut self, id: SwitchId, notice: Notice, parts: &mut Parts<'_>) {
        let Some(part) = self.0.get_mut(&id) else { return };
        if !matches!(part.stage, Stage::Ready(_)) {
            return;
        }
        // The leader may have sounded the clock of an earlier run.
        let at = notice.at.clamp(parts.now, parts.now + notice.lead.min(LONGEST_LEAD));
        let mut record = None;
        if let (Change::Release { site, .. }, Some(decided)) = (&*part.change, notice.record) {
            parts.programme.add(parts.now, &decided, (at, Duration::ZERO), parts.out);
            record = Some((site.clone(), decided.version.clone()));
            part.due = Some((at, *decided));
        }
        (part.stage, part.lapses) = (Stage::Announced, parts.now + SILENCE);
        parts.cue(Cue::Switch { id, at, record });
    }

    /// A refresh's purge that has outrun its notice stands in for it.
    pub(crate) fn handle_purge(&mut self, purge: &Purge, parts: &mut Parts<'_>) {
        if let Some(Target::Refreshed { by, .. }) = purge.targets.first()
            && let Some(part) = self.0.get_mut(by)
        {
            part.on_record += purge.targets.len();
            let notice = Notice { at: parts.now, lead: Duration::ZERO, record: None };
            self.handle_notice(*by, notice, parts);
        }
    }

    /// Its purge must not drop the old copies before the new ones are in their place.
    pub(crate) fn awaits_a_refresh(&self) -> bool {
        self.0.values().any(Part::awaits_a_refresh)
    }

    pub(crate) fn handle_switched(&mut self, id: SwitchId, parts: &mut Parts<'_>) {
        if let Some(part) = self.0.get_mut(&id).filter(|part| part.stage == Stage::Announced) {
            part.let_go(id, parts);
            part.reach(id, Stage::Switched, parts);
        }
    }

    pub(super) fn end(&mut self, id: SwitchId, parts: &mut Parts<'_>) {
        if self.0.get(&id).is_some_and(|part| part.stage != Stage::Announced)
            && let Some(mut part) = self.0.remove(&id)
        {
            part.let_go(id, parts);
        }
    }

    pub(crate) fn handle_timeout(&mut self, parts: &mut Parts<'_>) {
        let now = parts.now;
        for part in self.0.values_mut() {
            if let Some((_, record)) = part.due.take_if(|(at, _)| *at <= now) {
                parts.ledger.handle_record(record, parts.out);
            }
        }
        for (id, mut part) in self.0.extract_if(.., |_, part| part.lapses <= now) {
            part.let_go(id, parts);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.0.values().map(|part| part.due.as_ref().map_or(part.lapses, |(at, _)| *at)).min()
    }
}

impl Part {
    fn reach(&mut self, id: SwitchId, stage: Stage, parts: &mut Parts<'_>) {
        self.stage = stage;
        answer(&self.leader, id, None, self.stage.clone(), parts);
    }

    fn awaits_a_refresh(&self) -> bool {
        self.stage == Stage::Announced && matches!(*self.change, Change::Refresh(_))
    }

    fn let_go(&mut self, id: SwitchId, parts: &mut Parts<'_>) {
        if let Some((_, record)) = self.due.take() {
            parts.ledger.handle_record(record, parts.out);
        }
        if let (Stage::Announced, Change::Refresh(urls)) = (&self.stage, &*self.change) {
            // The leader may have died between its notice and its records.
            if self.on_record < urls.values().map(Vec::len).sum() {
                parts.record_purges(id, &self.change);
            }
            parts.out.emit(Event::PurgeDue);
        }
        if self.stage != Stage::Switched {
            parts.cue(Cue::Forget(id));
        }
    }
}

fn answer(leader: &NodeId, id: SwitchId, echo: Option<Time>, stage: Stage, parts: &mut Parts<'_>) {
    parts.say(leader, id, Word::Answer { echo, clock: parts.now, stage });
}

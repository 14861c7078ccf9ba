//! Invariants that must hold whatever bytes a member receives. The fuzzer and the tests run them.

use std::sync::Arc;
use std::time::Duration;

use crate::admission::{Instruction, LocalAdmission};
use crate::content::ContentHash;
use crate::event::{Event, PublishAction};
use crate::handover::Task;
use crate::member::{Member, MemberInit};
use crate::names::{NodeId, ObjectId, ObjectRef, SiteName};
use crate::protocol::acme::CertificateSpec;
use crate::protocol::admission::Reading;
use crate::protocol::publish::{ContentChange, ReleaseMode};
use crate::protocol::purge::PurgeMark;
use crate::protocol::reports::{Traffic, TrafficBySite};
use crate::protocol::{Message, Record};
use crate::roster::{Monitoring, Role, Roster};
use crate::time::Time;
use crate::waiting_room::WaitingRoom;

/// Separates two messages in one input.
const NEXT: &[u8] = b"NEXT";
const PAUSE: Duration = Duration::from_millis(400);
const WALL: Duration = Duration::from_secs(1_800_000_000);

/// Sends each message in `input` to a busy node that has every role. Returns whether any of them
/// could be decoded.
pub fn messages(input: &[u8]) -> bool {
    let (mut member, mut now) = (start(Vec::new()), Time::START);
    member.resume_purges(now, &PurgeMark::default());
    let movable = Task::Movable {
        object: ObjectRef { url: "http://example.org/".into(), coding: 0 },
        redirect_targets: [name("p1")].into(),
    };
    (0..8).for_each(|_| _ = member.queue_task(now, movable.clone()));
    let release = ContentHash::of(b"");
    let change = ContentChange::Release { site: site(), release, mode: ReleaseMode::Usual };
    member.begin_switch(now, change);
    let mut understood = false;
    for (bytes, from) in split(input).zip([name("p1"), name("p1"), name("home")].iter().cycle()) {
        let Ok(message) = Message::decode(bytes) else { continue };
        assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(&message));
        member.handle_message(now, from, message, |_| false);
        now += PAUSE;
        run_everything(&mut member, now);
        understood = true;
    }
    let records = member.records();
    assert_eq!(start(records.clone()).records(), records, "a restart changes the ledger");
    understood
}

/// A waiting room that a visitor has just joined, and come back to.
struct BusyRoom(Time, WaitingRoom);

impl LocalAdmission for BusyRoom {
    fn take_reading(&mut self, _: &SiteName) -> Option<Reading> {
        let Self(now, room) = self;
        room.join(*now, *now, 0);
        Some(Reading { line: room.take_reading(*now), ..Reading::default() })
    }

    fn follow(&mut self, _: &SiteName, instruction: Instruction) {
        let Self(now, room) = self;
        room.follow(*now, instruction.clock, instruction.room);
        let ticket = room.join(*now, *now, 0).ticket;
        assert!(room.renew(*now + 3 * PAUSE, ticket).position > 0);
    }
}

/// Makes every call that a driver makes from time to time.
fn run_everything(member: &mut Member, now: Time) {
    member.handle_traffic(now, TrafficBySite::from([(site(), Traffic::default())]));
    member.grant_origin_permits(now, |_, _| 0);
    let (wall, status) = (WALL + (now - Time::START), member.admission_status(&site()));
    assert!(status.admissions_per_minute.is_finite());
    member.run_admission(now, &mut BusyRoom(now, WaitingRoom::new(now, wall)));
    member.search(now, ObjectId::of("/"));
    let work = member.take_purge_work();
    member.handle_purged(now, work);
    member.poll_order(now, WALL);
    member.due_challenges(now);
    member.handle_timeout(now);
    while let Some(event) = member.poll_event() {
        match event {
            Event::Publish(PublishAction::Prepare { id, .. }) => {
                member.handle_prepared(now, id, Ok(()))
            }
            Event::Publish(PublishAction::Switch { id, .. }) => member.handle_switched(now, id),
            Event::Publish(PublishAction::CatchUp(site)) => {
                if let Some(release) = member.missing_release(&site) {
                    member.handle_release_fetched(now, &site, release);
                }
            }
            _ => {}
        }
    }
    assert!(member.poll_timeout() > now, "the node would spin");
    assert!(member.request_rate(&site()).is_finite());
    while let Some(transmit) = member.poll_transmit() {
        assert_eq!(Message::decode(&transmit.message.encode()), Ok(transmit.message));
    }
}

/// The names of the nodes and of the site are those in the fuzzer's seeds.
fn start(records: Vec<Record>) -> Member {
    let every_role = || [Role::Monitor, Role::Dns, Role::Proxy].into();
    let spec =
        CertificateSpec { directory: "ca".into(), email: None, names: [site().to_string()].into() };
    let roster = Roster {
        nodes: ["home", "p0", "p1"].map(|node| (name(node), every_role())).into(),
        sites: [(site(), Some(Monitoring::by(name("p0"))))].into(),
        acme: [(site(), spec)].into(),
        origin_limits: [(site(), 8)].into(),
        slots: [(name("p0"), 1)].into(),
        ..Roster::default()
    };
    let start =
        MemberInit { me: name("p0"), roster: Arc::new(roster), wall: WALL, seed: 0, records };
    Member::new(Time::START, start)
}

fn split(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = input.windows(NEXT.len()).position(|window| window == NEXT);
        let (message, rest) = input.split_at(end.unwrap_or(input.len()));
        input = rest.strip_prefix(NEXT).unwrap_or(rest);
        (end.is_some() || !message.is_empty()).then_some(message)
    })
}

fn name(node: &str) -> NodeId {
    node.parse().expect("a node's name")
}

fn site() -> SiteName {
    "example.org".parse().expect("a site's name")
}

#[cfg(test)]
mod tests {
    use floodway_mutants::{Seeds, survive};

    use super::*;

    #[test]
    fn no_message_brings_a_node_down() {
        survive("overlay_message", 3000, messages);
    }

    /// A version that changed these bytes could not share a pool with the version before it.
    #[test]
    fn the_seeds_are_the_very_bytes_that_running_pools_send() {
        let mut kinds = Vec::new();
        for bytes in Seeds::of("overlay_message").inputs.iter().flat_map(|seed| split(seed)) {
            let message = Message::decode(bytes).unwrap();
            assert_eq!(message.encode(), bytes, "{message:?}");
            let kind = format!("{message:?}").split(['(', ' ']).next().unwrap().to_owned();
            kinds.push((bytes[1], kind));
        }
        kinds.sort();
        kinds.dedup();
        assert_eq!(
            Vec::from_iter(kinds.into_iter().map(|(_, kind)| kind)).join(" "),
            "Swim Record Digest Report Search Ping Pong Push Invalidate Load Handover Purged PortChecked \
             AcmeSync AcmeSynced AskClaims Claims Switch Probe Credit Reading Decision \
             AskPurgeMark PurgeMark"
        );
    }
}

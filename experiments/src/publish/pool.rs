//! A publisher and its proxies, as whole members, each with a clock of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::{
    Change, ContentHash, Cue, Event, Manner, Member, Message, NodeId, Purge, Role, Roster,
    SiteName, Start, SwitchId, Target, Time,
};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

use crate::agenda::Agenda;

/// One way, from the publisher to the near half.
const NEAR: Duration = Duration::from_millis(10);
/// The mean of a message's wait in queues, as a share of its way.
const JITTER: f64 = 0.01;
/// To send a page of 100 KB at 100 Mbit/s.
const SENDING: Duration = Duration::from_millis(8);
/// A copy takes one to connect, and one to send and be answered. So does a proxy's fetch.
const ROUND_TRIPS: u32 = 2;
const PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub proxies: usize,
    pub far: Duration,
    /// How much longer the way to a far proxy is than the way back.
    pub detour: f64,
}

enum Step {
    Deliver { from: NodeId, message: Message },
    Wake,
    Stored(SwitchId),
    Switched(SwitchId),
}

struct Node {
    member: Member,
    /// How far its clock is ahead of the true time.
    offset: Duration,
    distance: Duration,
    alarm: Option<Time>,
}

pub(super) struct Pool {
    setting: Setting,
    site: SiteName,
    publisher: NodeId,
    nodes: BTreeMap<NodeId, Node>,
    agenda: Agenda<(NodeId, Step)>,
    rng: ChaCha8Rng,
    /// When the present change took hold at each proxy, and whether the publisher knows of all.
    moments: BTreeMap<NodeId, Time>,
    is_done: bool,
}

impl Pool {
    pub(super) fn new(setting: Setting, mut rng: ChaCha8Rng) -> Self {
        let name = |text: &str| text.parse::<NodeId>().expect("a word is a name");
        let site: SiteName = "www.example.org".parse().expect("a host name");
        let distance = |proxy| if proxy % 2 == 0 { NEAR } else { setting.far };
        let proxies =
            (0..setting.proxies).map(|n| (name(&format!("p{n:02}")), Role::Proxy, distance(n)));
        let all = Vec::from_iter(proxies.chain([(name("publisher"), Role::Dns, Duration::ZERO)]));
        let roster = Arc::new(Roster {
            nodes: all.iter().map(|(node, role, _)| (node.clone(), [*role].into())).collect(),
            sites: [(site.clone(), None)].into(),
            ..Roster::default()
        });
        let (mut nodes, mut agenda) = (BTreeMap::new(), Agenda::default());
        for (me, _, distance) in all {
            let (offset, seed) = (Duration::from_hours(1).mul_f64(rng.random()), rng.random());
            let (roster, records) = (roster.clone(), Vec::new());
            let start = Start { me: me.clone(), roster, wall: offset, seed, records };
            let member = Member::new(Time::START + offset, start);
            agenda.after(Duration::ZERO, (me.clone(), Step::Wake));
            nodes.insert(me, Node { member, offset, distance, alarm: Some(Time::START) });
        }
        let (publisher, moments) = (name("publisher"), BTreeMap::new());
        let mut pool =
            Self { setting, site, publisher, nodes, agenda, rng, moments, is_done: false };
        pool.pass(Duration::from_secs(5));
        pool
    }

    pub(super) fn switch(&mut self) -> (Duration, Duration) {
        let (site, release) = (self.site.clone(), ContentHash::of(&self.rng.random::<[u8; 8]>()));
        self.change(|member, now| {
            _ = member.switch(now, Change::Release { site, release, manner: Manner::Usual })
        })
    }

    /// A visitor who comes after a proxy has purged gets the new page, after waiting for its fetch.
    pub(super) fn purge(&mut self) -> (Duration, Duration) {
        let purge = Purge { site: self.site.clone(), targets: vec![Target::Path("/".into())] };
        self.change(|member, now| _ = member.purge(now, purge))
    }

    /// No code of Floodway's takes part in this.
    pub(super) fn copy_in_turn(&mut self) -> (Duration, Duration) {
        let distances = self.nodes.values().map(|node| node.distance).filter(|it| !it.is_zero());
        let (mut elapsed, mut moments) = (Duration::ZERO, Vec::new());
        for distance in Vec::from_iter(distances) {
            elapsed +=
                SENDING + (1..2 * ROUND_TRIPS).map(|_| self.jittered(distance)).sum::<Duration>();
            moments.push(elapsed);
            elapsed += self.jittered(distance);
        }
        (moments[moments.len() - 1] - moments[0], elapsed)
    }

    fn change(&mut self, begin: impl FnOnce(&mut Member, Time)) -> (Duration, Duration) {
        self.pass(PAUSE);
        (self.moments, self.is_done) = Default::default();
        let (began, publisher) = (self.agenda.now(), self.publisher.clone());
        self.act(&publisher, begin);
        while !self.is_done {
            let (node, step) = self.agenda.next_before(began + 100 * PAUSE).expect("a change ends");
            self.take(&node, step);
        }
        self.moments.remove(&publisher);
        assert_eq!(self.moments.len(), self.setting.proxies, "a proxy has missed the change");
        let (first, last) = (self.moments.values().min(), self.moments.values().max());
        let mixed = first.zip(last).map(|(first, last)| *last - *first);
        (mixed.unwrap_or_default(), self.agenda.now() - began)
    }

    fn pass(&mut self, span: Duration) {
        let end = self.agenda.now() + span;
        while let Some((node, step)) = self.agenda.next_before(end) {
            self.take(&node, step);
        }
    }

    fn take(&mut self, name: &NodeId, step: Step) {
        let (now, node) = (self.agenda.now(), self.nodes.get_mut(name).expect("a member"));
        if matches!(step, Step::Wake) && node.alarm.take_if(|alarm| *alarm <= now).is_none() {
            return;
        }
        self.act(name, |member, now| match step {
            Step::Deliver { from, message } => {
                member.handle_message(now, &from, message, |_| false)
            }
            Step::Wake => member.handle_timeout(now),
            Step::Stored(id) => member.handle_prepared(now, id, Ok(())),
            Step::Switched(id) => member.handle_switched(now, id),
        });
    }

    fn act(&mut self, name: &NodeId, act: impl FnOnce(&mut Member, Time)) {
        let (now, node) = (self.agenda.now(), self.nodes.get_mut(name).expect("a member"));
        let Node { member, offset, distance, .. } = node;
        act(member, now + *offset);
        while let Some(event) = member.poll_event() {
            match event {
                Event::Cue(Cue::Prepare { id, .. }) => {
                    let fetch = SENDING + *distance * 2 * ROUND_TRIPS;
                    self.agenda.after(fetch, (name.clone(), Step::Stored(id)));
                }
                Event::Cue(Cue::Switch { id, at, .. }) => {
                    self.moments.insert(name.clone(), at - *offset);
                    self.agenda.at(at - *offset, (name.clone(), Step::Switched(id)));
                }
                Event::PurgeDue => {
                    self.moments.entry(name.clone()).or_insert(now);
                    let work = member.take_purge_work();
                    member.handle_purged(now + *offset, work);
                }
                Event::SwitchEnded { .. } | Event::PurgeEnded { .. } => self.is_done = true,
                _ => {}
            }
        }
        let (alarm, distance) = (member.poll_timeout() - *offset, *distance);
        let transmits = Vec::from_iter(std::iter::from_fn(|| member.poll_transmit()));
        if node.alarm.replace(alarm) != Some(alarm) {
            self.agenda.at(alarm, (name.clone(), Step::Wake));
        }
        for transmit in transmits {
            let theirs = self.nodes[&transmit.to].distance;
            let detour = if theirs > distance.max(NEAR) { self.setting.detour } else { 1.0 };
            let delay = self.jittered(distance.max(theirs).mul_f64(detour));
            let step = Step::Deliver { from: name.clone(), message: transmit.message };
            self.agenda.after(delay, (transmit.to, step));
        }
    }

    fn jittered(&mut self, way: Duration) -> Duration {
        way.mul_f64(1.0 + JITTER * self.rng.sample::<f64, _>(Exp1))
    }
}

//! Whatever happens to the proxies and to their leader, everyone in line gets in, nearly in order,
//! and the room closes again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use floodway_overlay::admission::{Instruction, LocalAdmission};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::admission::{Reading, Subscriber, Timestamp};
use floodway_overlay::roster::Role;
use floodway_overlay::scheduler::{
    OriginResult, Permit, Priority, QueueLimit, RequestId, Scheduler,
};
use floodway_overlay::time::Time;
use floodway_overlay::waiting_room::{Ticket, WaitingRoom};

use super::{Invariant, TICK, World, addressless_site};
use crate::driver::Pool;
use crate::seconds;

/// Visitors a second, at one page each. The origin can answer about ten.
const ARRIVALS: f64 = 20.0;
const QUEUE: QueueLimit = QueueLimit { length: 64, wait: Duration::from_secs(10) };
const READING_PERIOD: Duration = Duration::from_millis(100);
/// A visitor asks again after this long without an answer.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Line {
    proxies: BTreeMap<NodeId, Proxy>,
    visitors: Vec<Visitor>,
    /// What the leaders' clocks have said of the time at which the run began.
    clocks: BTreeSet<Timestamp>,
}

struct Visitor {
    came: Time,
    ticket: Option<Ticket>,
    /// When it last asked, and when it asks next.
    asked: Time,
    due: Time,
    entered: Option<Time>,
}

struct Proxy {
    now: Time,
    next_reading: Time,
    /// The leader's clock, while the room is open.
    clock: Option<Timestamp>,
    scheduler: Scheduler<usize>,
    room: WaitingRoom,
    queued: Vec<(RequestId, Time)>,
    at_origin: Vec<(Permit, Time)>,
}

impl LocalAdmission for Proxy {
    fn take_reading(&mut self, site: &SiteName) -> Option<Reading> {
        (*site == addressless_site()).then(|| Reading {
            origin: self.scheduler.take_reading(self.now),
            line: self.room.take_reading(self.now),
        })
    }

    fn follow(&mut self, site: &SiteName, Instruction { part, clock, room, .. }: Instruction) {
        if *site == addressless_site() {
            self.room.follow(self.now, clock, room);
            self.clock = self.room.is_open().then_some(clock);
            self.scheduler.follow(part, self.room.has_line());
        }
    }
}

impl Proxy {
    fn new(now: Time) -> Self {
        let (scheduler, room) = (Scheduler::new(now), WaitingRoom::new(now, Duration::ZERO));
        Self {
            now,
            next_reading: now,
            clock: None,
            scheduler,
            room,
            queued: Vec::new(),
            at_origin: Vec::new(),
        }
    }

    fn ask(&mut self, number: usize, visitor: &mut Visitor) {
        (visitor.asked, visitor.due) = (self.now, self.now + PATIENCE);
        let priority = match visitor.ticket {
            Some(ticket) if self.room.is_called(self.now, ticket) => {
                Priority::Called(ticket.arrived)
            }
            Some(_) => return self.send_to_room(number, visitor),
            None => Priority::Newcomer(Subscriber::of(Ipv4Addr::from_bits(number as u32).into())),
        };
        self.queued.push(self.scheduler.enqueue(self.now, priority, QUEUE, number));
    }

    fn send_to_room(&mut self, number: usize, visitor: &mut Visitor) {
        let wait = match visitor.ticket {
            Some(ticket) => self.room.renew(self.now, ticket),
            None => self.room.join(self.now, visitor.asked, number as u64),
        };
        (visitor.ticket, visitor.due) =
            (Some(wait.ticket), self.now + Duration::from_secs(wait.retry_after));
    }

    fn serve(&mut self, visitors: &mut [Visitor], page_time: Duration) {
        let now = self.now;
        for (permit, _) in self.at_origin.extract_if(.., |(_, end)| *end <= now) {
            self.scheduler.finish(now, permit, OriginResult::Success);
        }
        let overdue = self.queued.extract_if(.., |(_, deadline)| *deadline <= now);
        let overdue = overdue.filter_map(|(id, _)| Some((self.scheduler.cancel(now, id)?, None)));
        let mut decided = Vec::from_iter(overdue);
        decided.extend(std::iter::from_fn(|| self.scheduler.poll(now)));
        for (number, permit) in decided {
            let Some(permit) = permit else {
                self.send_to_room(number, &mut visitors[number]);
                continue;
            };
            self.at_origin.push((permit, now + page_time));
            self.room.count_admission(now, visitors[number].ticket);
            visitors[number].entered.get_or_insert(now);
        }
    }
}

impl Invariant for Line {
    fn tick(&mut self, world: &mut World) {
        let (now, roster) = (world.pool.now(), world.pool.roster.clone());
        let share =
            roster.origin_limits[&addressless_site()].div_ceil(roster.with(Role::Proxy).count());
        let page_time = seconds(0.1) * (share * roster.with(Role::Proxy).count()) as u32;
        for node in Vec::from_iter(world.pool.awake().filter(|node| roster.has(node, Role::Proxy)))
        {
            let proxy = self.proxies.entry(node.clone()).or_insert_with(|| Proxy::new(now));
            proxy.now = now;
            if proxy.next_reading <= now {
                proxy.next_reading = now + READING_PERIOD;
                proxy.scheduler.set_share(share, now + 2 * READING_PERIOD);
                world.pool.call(node.as_str(), |member, now| member.run_admission(now, proxy));
                self.clocks.extend(proxy.clock.take().map(|clock| clock - (now - Time::START)));
            }
            proxy.serve(&mut self.visitors, page_time);
        }
        if world.sometimes(ARRIVALS, None).is_some() {
            self.visitors.push(Visitor {
                came: now,
                ticket: None,
                asked: now,
                due: now,
                entered: None,
            });
        }
        for (number, visitor) in self.visitors.iter_mut().enumerate() {
            if visitor.entered.is_none()
                && visitor.due <= now
                && let Some(node) = world.any_awake(Some(Role::Proxy))
            {
                self.proxies.get_mut(&node).expect("an awake proxy").ask(number, visitor);
            }
        }
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        self.proxies.remove(node);
    }

    fn check_healed(&mut self, world: &mut World) {
        let deadline = world.pool.now() + seconds(150.0);
        let is_open = |pool: &Pool| {
            pool.running().any(|member| member.admission_status(&addressless_site()).is_room_open)
        };
        while is_open(&world.pool) || self.visitors.iter().any(|it| it.entered.is_none()) {
            assert!(world.pool.now() < deadline, "the line has stopped, or the room stays open");
            self.tick(world);
            world.pool.run(TICK);
        }
        // A leader that has heard from no earlier one goes by its own clock, which may be wrong.
        if self.clocks.last().zip(self.clocks.first()).is_some_and(|(&a, &b)| a - b > PATIENCE) {
            return;
        }
        let in_line = Vec::from_iter(self.visitors.iter().filter(|it| it.ticket.is_some()));
        let pairs = in_line.iter().flat_map(|first| in_line.iter().map(move |then| (first, then)));
        let pairs = pairs.filter(|(first, then)| then.came - first.came > PATIENCE);
        let overtaken = pairs.clone().filter(|(first, then)| then.entered < first.entered).count();
        let share = overtaken as f64 / pairs.count() as f64;
        assert!(share < 0.15, "{share:.3} of those who came well apart went in out of order");
    }
}

//! One scheduler in front of an origin that takes one request at a time.

use super::*;
use crate::protocol::admission::Timestamp;
use crate::time::at;

const QUEUE: QueueLimit = QueueLimit { length: 1024, wait: Duration::from_secs(10) };
const PAGE: Duration = Duration::from_millis(100);

fn from(host: u32) -> Subscriber {
    Subscriber::of(std::net::Ipv4Addr::from_bits(host).into())
}

/// A request is known by a number of the test's choice.
struct Origin {
    now: Time,
    scheduler: Scheduler<usize>,
    busy_with: Option<Permit>,
}

impl Origin {
    fn busy() -> Self {
        let mut scheduler = Scheduler::new(at(0));
        scheduler.set_share(1, at(u64::from(u32::MAX)));
        let busy_with = scheduler.try_acquire(at(0), Priority::Staff);
        Self { now: at(0), scheduler, busy_with }
    }

    /// Returns how long the request may wait.
    fn ask(&mut self, priority: Priority, request: usize) -> Duration {
        self.scheduler.enqueue(self.now, priority, QUEUE, request).1 - self.now
    }

    fn refused(&mut self) -> Vec<usize> {
        std::iter::from_fn(|| self.scheduler.poll(self.now)).map(|(request, _)| request).collect()
    }

    /// Ends the present request after `time`, and returns the next.
    fn next_after(&mut self, time: Duration) -> Option<usize> {
        self.now += time;
        if let Some(permit) = self.busy_with.take() {
            self.scheduler.finish(self.now, permit, OriginResult::Success);
        }
        let (request, permit) = self.scheduler.poll(self.now)?;
        self.busy_with = Some(permit.expect("it was refused"));
        Some(request)
    }

    fn drain(&mut self) -> Vec<usize> {
        std::iter::from_fn(|| self.next_after(PAGE)).collect()
    }
}

/// Each client always has so many requests waiting, of so many milliseconds. Returns each client's
/// percentage of the origin's time.
fn shares<const N: usize>(clients: [(Priority, usize, u64); N]) -> [u64; N] {
    let (mut origin, mut times, mut time) = (Origin::busy(), [0; N], 0);
    for (client, &(priority, requests, _)) in clients.iter().enumerate() {
        (0..requests).for_each(|_| _ = origin.ask(priority, client));
    }
    for _ in 0..5000 {
        let client = origin.next_after(Duration::from_millis(time)).unwrap();
        time = clients[client].2;
        times[client] += time;
        origin.ask(clients[client].0, client);
    }
    let total: u64 = times.iter().sum();
    times.map(|time| (100 * time + total / 2) / total)
}

#[test]
fn the_ranks_go_in_order_and_warming_goes_last() {
    let mut origin = Origin::busy();
    let anonymous = Priority::Anonymous(from(1));
    let ranks =
        [Priority::Staff, Priority::Popular(2), Priority::Pass(1), anonymous, Priority::Idle];
    ranks.into_iter().enumerate().rev().for_each(|(rank, priority)| _ = origin.ask(priority, rank));
    assert_eq!(origin.drain(), [0, 1, 2, 3, 4]);
}

#[test]
fn popular_fills_go_by_demand_and_called_visitors_by_their_arrival() {
    let mut origin = Origin::busy();
    [2, 64, 8]
        .into_iter()
        .for_each(|demand| _ = origin.ask(Priority::Popular(demand), demand as usize));
    assert_eq!(origin.drain(), [64, 8, 2]);
    [7, 9, 5]
        .into_iter()
        .for_each(|time| _ = origin.ask(Priority::Called(Timestamp(time)), time as usize));
    assert_eq!(origin.drain(), [5, 7, 9]);
}

#[test]
fn a_crawler_gets_a_tenth_beside_visitors_with_a_pass_and_warming_gets_nothing() {
    let crawler = (Priority::Anonymous(from(1)), 500, 100);
    assert_eq!(
        shares([(Priority::Pass(1), 2, 100), crawler, (Priority::Idle, 9, 100)]),
        [90, 10, 0]
    );
}

#[test]
fn passes_and_addresses_get_equal_time_however_much_they_ask_for_and_however_dear() {
    for priority in [|id| Priority::Pass(u64::from(id)), |id| Priority::Anonymous(from(id))] {
        let clients = [(priority(1), 200, 100), (priority(2), 2, 100), (priority(3), 2, 400)];
        assert_eq!(shares(clients), [33; 3]);
    }
}

#[test]
fn a_full_queue_refuses_the_address_that_fills_it_and_nobody_else() {
    let mut origin = Origin::busy();
    origin.ask(Priority::Anonymous(from(2)), 2);
    (0..2000).for_each(|_| _ = origin.ask(Priority::Anonymous(from(1)), 1));
    origin.ask(Priority::Anonymous(from(3)), 3);
    assert_eq!(origin.refused(), [1; 2002 - 1024]);
    assert_eq!(origin.drain()[..3], [2, 1, 3]);
}

#[test]
fn a_flood_from_endless_addresses_stays_bounded_and_does_not_shut_out_a_form() {
    let mut origin = Origin::busy();
    origin.ask(Priority::Personal(from(0)), 0);
    for host in 1..20_000 {
        origin.ask(Priority::Anonymous(from(host)), 1);
        assert!(origin.scheduler.queued() <= QUEUE.length && !origin.refused().contains(&0));
    }
    assert_eq!(origin.next_after(PAGE), Some(0));
}

#[test]
fn in_a_standing_queue_waits_are_short_and_the_newest_goes_first_if_it_is_long() {
    for (length, first) in [(5, 1), (50, 50)] {
        let mut origin = Origin::busy();
        origin.next_after(PAGE);
        assert_eq!(origin.ask(Priority::Anonymous(from(1)), 1), QUEUE.wait);
        origin.now += QUEUE.wait + PAGE;
        for host in 2..=length {
            assert_eq!(origin.ask(Priority::Anonymous(from(host)), host as usize), QUEUE.wait / 5);
        }
        assert_eq!(origin.next_after(PAGE), Some(first));
        assert_eq!(origin.ask(Priority::Pass(0), 0), QUEUE.wait);
    }
}

#[test]
fn while_there_is_a_line_a_free_place_is_not_for_newcomers_or_for_warming() {
    let mut origin = Origin::busy();
    origin.next_after(PAGE);
    origin.scheduler.follow(None, true);
    for (request, priority) in [Priority::Newcomer(from(1)), Priority::Idle].into_iter().enumerate()
    {
        assert!(origin.scheduler.try_acquire(origin.now, priority).is_none());
        origin.ask(priority, request);
    }
    assert_eq!(origin.refused(), [0]);
    assert!(origin.scheduler.try_acquire(origin.now, Priority::Personal(from(1))).is_some());
}

#[test]
fn the_leaders_part_lowers_the_limit_and_never_raises_it() {
    for (part, permits) in [(None, 3), (Some(2), 2), (Some(9), 3)] {
        let mut scheduler = Scheduler::<()>::new(at(0));
        scheduler.set_share(3, at(1000));
        scheduler.follow(part, false);
        let granted = std::iter::from_fn(|| scheduler.try_acquire(at(0), Priority::Staff));
        assert_eq!(granted.count(), permits);
    }
}

//! One node's part of a site's waiting room: who may enter, and what the others are told.
//!
//! Overload destroys long sessions first (Cherkasova and Phaal 2002), so the room admits visitors
//! and not requests. A visitor who gets no turn at the origin gets a [`Ticket`], and comes back with
//! it until it is called. They then get a pass, which puts their requests before any newcomer's.
//!
//! - `token` signs tickets and passes.
//! - `line` counts the tickets that come back.
//! - `recent` notices a ticket that is used twice.
//! - `pace` is the leader's part. It says how many are called.

mod line;
mod pace;
mod recent;
mod token;

use std::time::Duration;

pub(crate) use self::line::{Distribution, SOON};
use self::line::{LineCounts, visitors_ahead};
pub(crate) use self::pace::{Pace, PaceSample};
use self::recent::RecentTickets;
pub use self::token::{Ticket, Token, TokenKeys};
use crate::protocol::admission::{LineReading, RoomState, Timestamp};
use crate::time::Time;

/// A new ticket comes back at once, since it counts only from then on.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const MIN_INTERVAL: Duration = SOON;
const MAX_INTERVAL: Duration = Duration::from_secs(30);
/// Visitors an hour. A line that has stopped may soon move this fast, and keeps its order then only
/// if its front comes back often enough.
const RECOVERED_PACE: u32 = 36_000;
/// A visitor who is back more than this ahead of time has pressed reload.
const EARLY: Duration = Duration::from_millis(250);
/// How late a ticket may come back and keep its place. A phone stops a page while its screen is off.
pub const TICKET_GRACE: Duration = Duration::from_mins(10);

/// What a waiting visitor is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub ticket: Ticket,
    /// The first in line has 1.
    pub position: u32,
    /// `None` until the pace is known, and while nobody is being let in.
    pub estimate: Option<Duration>,
    /// In how many seconds to come back.
    pub retry_after: u64,
}

pub struct WaitingRoom {
    /// The leader's clock, and when it was read.
    clock: (Timestamp, Time),
    state: RoomState,
    counts: LineCounts,
    counted: RecentTickets,
    admitted: RecentTickets,
    reading: LineReading,
}

impl WaitingRoom {
    /// `wall` is the time since 1970.
    pub fn new(now: Time, wall: Duration) -> Self {
        let (state, counts, counted, admitted, reading) = Default::default();
        Self {
            clock: (Timestamp::default() + wall, now),
            state,
            counts,
            counted,
            admitted,
            reading,
        }
    }

    /// Takes what the site's leader has decided.
    pub fn follow(&mut self, now: Time, clock: Timestamp, state: RoomState) {
        (self.clock, self.state) = ((clock, now), state);
    }

    /// Whether a newcomer must join the line, even if the origin has a free place.
    pub fn has_line(&self) -> bool {
        self.state.has_line
    }

    pub fn is_open(&self) -> bool {
        self.state.is_open
    }

    pub fn has_expired(&self, now: Time, ticket: Ticket) -> bool {
        self.timestamp(now) > ticket.due + TICKET_GRACE
    }

    /// Whether the holder of `ticket` may ask the origin now. Coming early gains nothing.
    pub fn is_called(&self, now: Time, ticket: Ticket) -> bool {
        let is_at_front = ticket.is_counted && ticket.arrived < self.state.called_until;
        self.time_until_due(now, ticket).is_none() && (is_at_front || !self.state.has_line)
    }

    /// Whether `ticket` is known to have been exchanged for a pass. It then stands for that pass.
    pub fn was_admitted(&self, now: Time, ticket: Ticket) -> bool {
        self.admitted.contains(ticket.id, now)
    }

    /// Gives a ticket to a visitor whose request came at `asked`. `id` must be random.
    pub fn join(&mut self, now: Time, asked: Time, id: u64) -> Wait {
        let clock = self.timestamp(now);
        let (arrived, due) = (clock - (now - asked), clock + FIRST_INTERVAL);
        self.tell(
            Ticket { id, arrived, due, is_counted: false, position: u32::MAX },
            FIRST_INTERVAL,
        )
    }

    /// The holder of `ticket` has come back, and must wait on.
    pub fn renew(&mut self, now: Time, ticket: Ticket) -> Wait {
        if let Some(remaining) = self.time_until_due(now, ticket) {
            return self.tell(ticket, remaining);
        }
        let clock = self.timestamp(now);
        let arrived = ticket.arrived.min(clock);
        // The first estimates are rough, so the interval also grows with the time in line.
        let pace = self.state.pace.max(RECOVERED_PACE);
        let third = Duration::from_hours(1) * self.position(arrived) / pace / 3;
        let interval = third.min(clock - arrived).clamp(MIN_INTERVAL, MAX_INTERVAL);
        let interval = Duration::from_secs(interval.as_secs());
        if !self.counted.contains(ticket.id, now) {
            self.counted.insert(ticket.id, now + (interval - EARLY));
            self.counts.add(arrived, now + interval, self.front(now));
        }
        self.tell(Ticket { arrived, due: clock + interval, is_counted: true, ..ticket }, interval)
    }

    /// A visitor has been given a new pass, perhaps for a `ticket`.
    pub fn count_admission(&mut self, now: Time, ticket: Option<Ticket>) {
        if let Some(ticket) = ticket {
            self.admitted.insert(ticket.id, now + TICKET_GRACE);
        }
        self.reading.admissions = self.reading.admissions.saturating_add(1);
    }

    /// The last admission was of a visitor who has yet to go back to their form, and send it.
    pub fn count_return_to_form(&mut self) {
        self.reading.returns_to_form = self.reading.returns_to_form.saturating_add(1);
    }

    /// Returns the line as it is now, and what has happened since the last call.
    pub fn take_reading(&mut self, now: Time) -> LineReading {
        let buckets = self.counts.buckets(now, self.front(now));
        LineReading { buckets, ..std::mem::take(&mut self.reading) }
    }

    fn timestamp(&self, now: Time) -> Timestamp {
        self.clock.0 + (now - self.clock.1)
    }

    fn front(&self, now: Time) -> Timestamp {
        if self.state.is_open { self.state.called_until } else { self.timestamp(now) }
    }

    /// `None` if it is due. A time further off than any interval came from another leader's clock.
    fn time_until_due(&self, now: Time, ticket: Ticket) -> Option<Duration> {
        Some(ticket.due - self.timestamp(now)).filter(|&left| EARLY < left && left <= MAX_INTERVAL)
    }

    fn position(&self, arrived: Timestamp) -> u32 {
        visitors_ahead(&self.state.positions, arrived).saturating_add(1)
    }

    fn tell(&mut self, ticket: Ticket, retry_after: Duration) -> Wait {
        self.reading.waits = self.reading.waits.saturating_add(1);
        // The count wavers as visitors come back early or late. Only a real correction moves one back.
        let (counted, told) = (self.position(ticket.arrived), ticket.position);
        let is_correction = counted > told.saturating_add(told / 4).saturating_add(2);
        let position = if is_correction { counted } else { counted.min(told) };
        let ticket = Ticket { position, ..ticket };
        let estimate = self.state.wait_at(position).filter(|_| !self.state.is_new);
        let retry_after = (retry_after.saturating_sub(EARLY).as_secs_f64().ceil() as u64).max(1);
        Wait { ticket, position, estimate, retry_after }
    }
}

impl RoomState {
    pub(crate) fn length(&self) -> u32 {
        self.positions.last().map_or(0, |&(_, length)| length)
    }

    pub(crate) fn wait_at(&self, position: u32) -> Option<Duration> {
        (Duration::from_hours(1) * position).checked_div(self.pace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    const WALL: Duration = Duration::from_secs(1_800_000_000);

    fn visitors(room: &mut WaitingRoom, now: Time) -> u32 {
        room.take_reading(now).buckets.iter().map(|bucket| bucket.visitors).sum()
    }

    #[test]
    fn a_ticket_counts_once_it_has_come_back_and_once_only_however_often_it_reloads() {
        let mut room = WaitingRoom::new(at(0), WALL);
        let clock = Timestamp::default() + WALL;
        let called_until = clock + Duration::from_secs(1);
        room.follow(at(0), clock, RoomState { has_line: true, called_until, ..Default::default() });
        let mut ticket = room.join(at(0), at(0), 1).ticket;
        assert_eq!(visitors(&mut room, at(500)), 0);
        for now in (1000..2700).step_by(10) {
            assert!(!room.is_called(at(now), ticket));
            ticket = room.renew(at(now), ticket).ticket;
            assert_eq!(visitors(&mut room, at(now)), 1);
        }
        assert!(room.is_called(at(3000), ticket));
    }

    #[test]
    fn an_old_ticket_that_is_sent_over_and_over_is_one_visitor() {
        let mut room = WaitingRoom::new(at(0), WALL);
        let ticket = room.join(at(0), at(0), 1).ticket;
        (1000..2700).for_each(|now| _ = room.renew(at(now), ticket));
        assert_eq!(visitors(&mut room, at(2700)), 1);
        assert!(!room.was_admitted(at(3000), ticket));
        room.count_admission(at(3000), Some(ticket));
        assert!(room.was_admitted(at(9000), ticket));
    }

    #[test]
    fn a_place_does_not_move_back_when_the_count_wavers() {
        let (mut room, clock) = (WaitingRoom::new(at(0), WALL), Timestamp::default() + WALL);
        let mut ticket = room.join(at(0), at(0), 1).ticket;
        let told = [99, 89, 104, 79, 199].map(|ahead| {
            room.follow(
                at(0),
                clock,
                RoomState { positions: vec![(clock, ahead)], ..Default::default() },
            );
            let wait = room.renew(at(0), ticket);
            ticket = wait.ticket;
            wait.position
        });
        assert_eq!(told, [100, 90, 90, 80, 200]);
    }

    #[test]
    fn a_ticket_that_is_left_over_from_a_crowd_need_not_wait_in_calm_times() {
        let mut room = WaitingRoom::new(at(0), WALL);
        let ticket = room.join(at(0), at(0), 1).ticket;
        assert!(room.is_called(at(300_000), ticket));
    }

    #[test]
    fn the_line_is_called_by_the_leaders_clock_and_not_by_the_nodes() {
        let clock = Timestamp::default() + WALL;
        let tickets = [(0, WALL + WALL / 2), (100, WALL / 2)].map(|(now, wall)| {
            let mut room = WaitingRoom::new(at(0), wall);
            room.follow(at(0), clock, RoomState::default());
            let ticket = room.join(at(now), at(now), 1).ticket;
            room.renew(at(now + 1000), ticket).ticket
        });
        let mut room = WaitingRoom::new(at(0), WALL);
        let called_until = clock + Duration::from_millis(50);
        room.follow(at(0), clock, RoomState { has_line: true, called_until, ..Default::default() });
        assert_eq!(tickets.map(|ticket| room.is_called(at(4000), ticket)), [true, false]);
        assert!(!room.has_expired(at(600_000), tickets[0]));
        assert!(room.has_expired(at(604_000), tickets[0]));
    }
}

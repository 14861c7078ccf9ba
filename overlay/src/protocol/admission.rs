//! What nodes tell each other while an origin is short of capacity: each node's [`Reading`] goes to
//! the site's leader, and the leader's [`Decision`] goes to every node.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Microseconds since 1970, by the leader's clock. So a node's wrong clock moves nobody in line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub(crate) u64);

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for Timestamp {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// An IPv4 address or an IPv6 /64, which is what one subscriber has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Subscriber(IpAddr);

impl Subscriber {
    pub fn of(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }

    pub fn address(self) -> IpAddr {
        self.0
    }
}

impl fmt::Display for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0, if self.0.is_ipv6() { "/64" } else { "" })
    }
}

/// What one node has seen of one site since its last reading.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub origin: OriginReading,
    pub line: LineReading,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OriginReading {
    /// The node's share of `origin_limit.in_flight`.
    pub(crate) share: u32,
    /// Requests were waiting for nearly all of the time.
    pub(crate) is_saturated: bool,
    pub(crate) successes: u32,
    pub(crate) failures: u32,
    /// The most requests that were at the origin at once.
    pub(crate) peak: u32,
    /// The requests that are at the origin or wait for it now: of the first three ranks, and others.
    pub(crate) demand: [u32; 2],
    /// The holders of a pass who are waiting now.
    pub(crate) waiting_passes: u32,
    /// The visitors who were called from the line, and are waiting now.
    pub(crate) waiting_called: u32,
    /// The requests of those two kinds that were sent.
    pub(crate) session_requests: u32,
    /// Milliseconds of the origin's time, for each rank.
    pub(crate) time_by_rank: [u32; 5],
    /// Milliseconds of the origin's time, for the few addresses in rank 4 that took the most.
    pub(crate) time_by_address: Vec<(Subscriber, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LineReading {
    /// The visitors who are in line now, as far as this node was the last to see them.
    pub(crate) buckets: Vec<Bucket>,
    /// How many waiting pages were sent.
    pub(crate) waits: u32,
    /// How many visitors got a new pass.
    pub(crate) admissions: u32,
    /// How many of those have not asked the origin yet, since they must send a form again.
    pub(crate) returns_to_form: u32,
}

/// The visitors in line who arrived between two times.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub(crate) start: Timestamp,
    /// The bucket spans two to this power of microseconds.
    pub(crate) scale: u8,
    pub(crate) visitors: u32,
    /// How many of them will come back within two seconds.
    pub(crate) due: u32,
}

/// The leader's decision for one site. It holds all that another node needs to take over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub(crate) clock: Timestamp,
    /// The origin has been calm for some time, so no more decisions follow.
    pub(crate) is_last: bool,
    /// How many requests the whole pool may have at the origin.
    pub(crate) limit: u32,
    /// The receiver's part of `limit`. With `None` its share of `origin_limit.in_flight` applies.
    pub(crate) part: Option<u32>,
    /// Requests are waiting for the origin, at some node.
    pub(crate) is_saturated: bool,
    pub(crate) room: RoomState,
    /// The answers that the origin can give in a minute.
    pub(crate) capacity: u32,
    /// The requests that a hundred sessions make.
    pub(crate) session_work: u32,
    /// Thousandths of the origin's recent time, for each rank.
    pub(crate) usage_by_rank: [u16; 5],
    pub(crate) usage_by_address: Vec<(Subscriber, u16)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RoomState {
    pub(crate) is_open: bool,
    /// More visitors wait than can be called at once, so a newcomer must join them.
    pub(crate) has_line: bool,
    /// Those who arrived before this may enter.
    pub(crate) called_until: Timestamp,
    /// Times in rising order, each with the number of visitors in line who arrived before it. The
    /// last number is the line's length.
    pub(crate) positions: Vec<(Timestamp, u32)>,
    /// The room has only just opened, so `pace` is mostly a guess.
    pub(crate) is_new: bool,
    /// How many visitors are let in each hour, at the present pace.
    pub(crate) pace: u32,
}

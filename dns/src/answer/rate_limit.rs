//! Response rate limiting (RRL), so that queries with a forged source cannot flood its owner.
//!
//! Each network has an allowance for each kind of reply. Past it, every second reply is dropped,
//! and the rest are truncated. A real resolver then asks again over TCP, which a forger cannot do.
//!
//! A client subnet gets no allowance of its own, since a forger can name any number of subnets.
//! Such replies are charged by their length instead, so more of them fit into the allowance.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use crate::wire::EDNS_PAYLOAD;

/// How many similar replies one network gets in a second, and in one burst. A resolver caches an
/// answer for its TTL, so even a large farm of resolvers asks far less often.
pub const DEFAULT_RATE_LIMIT: NonZeroU32 = NonZeroU32::new(100).unwrap();

/// An ordinary reply counts as if it were the longest that UDP carries.
pub(crate) const FULL_WEIGHT: u16 = EDNS_PAYLOAD;

const SECOND: u64 = 1_000_000_000;

/// The buckets take half a megabyte. Allowances with the same hash share a bucket. With eviction
/// instead, an attacker could reset a victim's allowance by forging many sources.
const BUCKETS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RateLimitAction {
    Send,
    Truncate,
    Drop,
}

/// A hash that is equal for replies that are equally useful to an attacker. It needs no secret,
/// since a client cannot choose what goes into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RateLimitKey(pub(super) u64);

/// Which of a network's allowances a reply uses, and how many bytes it is charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyCost {
    pub(crate) key: RateLimitKey,
    pub(crate) weight: u16,
}

pub(crate) struct RateLimiter<H = RandomState> {
    /// Replies of full weight in a second, or 0 for no limit.
    rate: AtomicU32,
    buckets: Box<[Bucket]>,
    /// Has a secret key, so that an attacker cannot choose whose bucket to share.
    hasher: H,
}

#[derive(Default)]
struct Bucket {
    /// The time, in nanoseconds, at which the allowance will be full again.
    full_at: AtomicU64,
    dropped_last: AtomicBool,
}

impl<H: BuildHasher> RateLimiter<H> {
    pub(crate) fn new(hasher: H) -> Self {
        let buckets = (0..BUCKETS).map(|_| Bucket::default()).collect();
        Self { rate: DEFAULT_RATE_LIMIT.get().into(), buckets, hasher }
    }

    pub(crate) fn set_rate(&self, rate: Option<NonZeroU32>) {
        self.rate.store(rate.map_or(0, NonZeroU32::get), Relaxed);
    }

    /// Charges a reply, and returns what to do with it. `now` counts from any fixed moment.
    pub(crate) fn check(&self, now: Duration, client: IpAddr, cost: ReplyCost) -> RateLimitAction {
        let rate = u64::from(self.rate.load(Relaxed));
        // A loopback source cannot be forged: the kernel drops such packets from outside.
        if client.to_canonical().is_loopback() || rate == 0 {
            return RateLimitAction::Send;
        }
        let bucket = self.hasher.hash_one((network(client), cost.key)) as usize % BUCKETS;
        let Bucket { full_at, dropped_last } = &self.buckets[bucket];
        let nanos = SECOND * u64::from(cost.weight) / (rate * u64::from(FULL_WEIGHT));
        let now = now.as_nanos() as u64;
        let spend = |full_at: u64| Some(full_at.max(now) + nanos).filter(|&at| at <= now + SECOND);
        if full_at.fetch_update(Relaxed, Relaxed, spend).is_ok() {
            RateLimitAction::Send
        } else if dropped_last.fetch_not(Relaxed) {
            RateLimitAction::Truncate
        } else {
            RateLimitAction::Drop
        }
    }
}

/// Returns the /24 or /56 of an address, which is about what one victim or one client has.
pub(crate) fn network(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & u32::MAX << 8).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << 72).into(),
    }
}

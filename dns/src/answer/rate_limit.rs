//! Response rate limiting, so that queries with a forged source cannot aim a flood at its owner.
//!
//! Each network has an allowance for each kind of reply. Past it, every other reply is dropped,
//! and the rest are truncated: a real resolver there asks again over TCP, which a forger cannot.
//!
//! A client subnet gets no allowance of its own, since a forger can name any number of them. Its
//! replies are weighed instead, so that more of them fit into the same number of bytes.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use crate::wire::EDNS_PAYLOAD;

/// Like replies to one network: this many a second, and as many at once. A resolver keeps an
/// answer for its TTL, so even a large farm of them asks far less often.
pub const DEFAULT_RATE_LIMIT: NonZeroU32 = NonZeroU32::new(100).unwrap();

/// An ordinary reply counts as if it were the longest that UDP carries.
pub(crate) const FULL_WEIGHT: u16 = EDNS_PAYLOAD;

const SECOND: u64 = 1_000_000_000;

/// Half a megabyte. Allowances that hash alike are shared. Evicting one for the other instead would
/// let an attacker wipe the slate by forging many sources.
const BUCKETS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RateLimitAction {
    Send,
    Truncate,
    Drop,
}

/// A digest of what replies have in common when they serve an attacker equally well. It needs no
/// key, since no asker chooses what goes into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RateLimitKey(pub(super) u64);

/// Which of a network's allowances a reply draws on, and for how many bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyCost {
    pub(crate) key: RateLimitKey,
    pub(crate) weight: u16,
}

pub(crate) struct RateLimiter<H = RandomState> {
    /// Replies of full weight in a second, or 0 for no limit.
    rate: AtomicU32,
    buckets: Box<[Bucket]>,
    /// Keyed, so that nobody can choose whose bucket to share.
    hasher: H,
}

#[derive(Default)]
struct Bucket {
    /// The nanosecond at which the replies sent so far will have been paid for.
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

    /// `now` counts from any fixed moment.
    pub(crate) fn check(&self, now: Duration, client: IpAddr, cost: ReplyCost) -> RateLimitAction {
        let rate = u64::from(self.rate.load(Relaxed));
        // The kernel takes no packet from outside that claims such a source.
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

/// The /24 or /56 of an address: about what one victim's link, or one client, has.
pub(crate) fn network(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & u32::MAX << 8).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << 72).into(),
    }
}

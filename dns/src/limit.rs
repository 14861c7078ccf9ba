//! Response rate limiting, so that queries with a forged source cannot aim a flood at its owner.
//!
//! Each network has an allowance for each kind of reply. Past it, every other reply is dropped,
//! and the rest are truncated: a real resolver there asks again over TCP, which a forger cannot.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// Like replies to one network: this many a second, and as many at once. A resolver keeps an
/// answer for its TTL, so even a large farm of them asks far less often.
pub(crate) const RATE: u64 = 100;

const SECOND: u64 = 1_000_000;
const COST: u64 = SECOND / RATE;

/// Half a megabyte. Allowances that hash alike are shared. Evicting one for the other instead would
/// let an attacker wipe the slate by forging many sources.
const BUCKETS: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Send,
    Truncate,
    Drop,
}

pub(crate) struct Limiter<H = RandomState> {
    buckets: Box<[Bucket]>,
    /// Keyed, so that nobody can choose whose bucket to share.
    hasher: H,
}

#[derive(Default)]
struct Bucket {
    /// The microsecond at which the replies sent so far will have been paid for.
    paid_at: AtomicU64,
    dropped_last: AtomicBool,
}

impl<H: BuildHasher> Limiter<H> {
    pub(crate) fn new(hasher: H) -> Self {
        Self { buckets: (0..BUCKETS).map(|_| Bucket::default()).collect(), hasher }
    }

    /// `now` counts from any fixed moment.
    pub(crate) fn judge(&self, now: Duration, client: IpAddr, subject: impl Hash) -> Verdict {
        // The kernel takes no packet from outside that claims such a source.
        if client.to_canonical().is_loopback() {
            return Verdict::Send;
        }
        let bucket = self.hasher.hash_one((network(client), subject)) as usize % BUCKETS;
        let Bucket { paid_at, dropped_last } = &self.buckets[bucket];
        let now = now.as_micros() as u64;
        let charge = |paid_at: u64| Some(paid_at.max(now) + COST).filter(|&at| at <= now + SECOND);
        if paid_at.fetch_update(Relaxed, Relaxed, charge).is_ok() {
            Verdict::Send
        } else if dropped_last.fetch_not(Relaxed) {
            Verdict::Truncate
        } else {
            Verdict::Drop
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

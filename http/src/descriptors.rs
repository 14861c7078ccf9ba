//! Divides the cache's descriptors among its uses, so that none can starve another.
//!
//! The limit is the process's, and so the shares are too.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource, getrlimit};

/// With descriptors to spare, these bound the memory that connections take.
const MAX_VISITORS: usize = 65_536;
const MAX_PEERS: usize = 8_192;
const MAX_FILES: usize = 16_384;
const MAX_ONWARD: usize = 32_768;
const MAX_PASSES: usize = 16_384;
/// Each sealed body takes one of the 65,530 mappings that Linux gives a process.
const MAX_SEALED: usize = 16_384;

static SHARES: OnceLock<Shares> = OnceLock::new();

pub struct Shares {
    pub visitors: Share,
    /// Connections from other nodes, which take visitors' seats once these are gone.
    pub peers: Share,
    /// The open files of bodies, which take from `onward` once these are gone.
    files: Share,
    /// Connections to origins and to other nodes.
    pub onward: Share,
    /// The part of those that passed requests may have. Fills always have the rest.
    pub passes: Share,
    pub sealed: usize,
}

pub struct Share {
    pub limit: usize,
    used: AtomicUsize,
}

/// A descriptor taken from a [`Share`], and given back on drop.
pub struct DescriptorPermit(&'static Share);

/// Keeps all of the process's caches to `count` descriptors, if none has been made yet.
pub fn set_limit(count: usize) {
    SHARES.get_or_init(|| Shares::of(count));
}

pub fn shares() -> &'static Shares {
    SHARES.get_or_init(|| {
        Shares::of(getrlimit(Resource::Nofile).current.map_or(usize::MAX, |all| all as usize))
    })
}

impl Shares {
    fn of(count: usize) -> Self {
        let share = |limit| Share { limit, used: AtomicUsize::new(0) };
        Self {
            visitors: share(MAX_VISITORS.min(count / 12 * 7)),
            peers: share(MAX_PEERS.min(count / 12)),
            onward: share(MAX_ONWARD.min(count / 4)),
            passes: share(MAX_PASSES.min(count / 16 * 3)),
            files: share(MAX_FILES.min(count / 24)),
            sealed: MAX_SEALED.min(count / 24),
        }
    }

    /// Whether bodies that crawl in from upstream should make way.
    pub fn is_short_upstream(&self) -> bool {
        self.onward.is_short() || self.passes.is_short()
    }

    /// Whether visitors who crawl should.
    pub fn is_short(&self) -> bool {
        self.visitors.is_short() || self.is_short_upstream()
    }
}

impl Share {
    pub fn take(&'static self) -> Option<DescriptorPermit> {
        let one_more = |used| (used < self.limit).then_some(used + 1);
        self.used.fetch_update(Relaxed, Relaxed, one_more).is_ok().then(|| DescriptorPermit(self))
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn is_short(&self) -> bool {
        self.used() * 10 > self.limit * 9
    }
}

impl Drop for DescriptorPermit {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}

pub fn take_for_file() -> std::io::Result<DescriptorPermit> {
    shares().files.take().map_or_else(take_onward, Ok)
}

/// A crowd's passes leave the last tenth to personal ones, so that an editor can still post.
pub fn take_for_the_crowd() -> Option<DescriptorPermit> {
    Some(&shares().passes).filter(|passes| !passes.is_short())?.take()
}

/// A tunnel never makes way, so tunnels alone must not leave a node short.
pub fn take_for_tunnel() -> Option<DescriptorPermit> {
    Some(&shares().passes).filter(|passes| passes.used() < passes.limit / 4 * 3)?.take()
}

/// One for a connection that is about to be opened.
pub fn take_onward() -> std::io::Result<DescriptorPermit> {
    let spent = "the node is out of descriptors; a higher limit on open files allows more";
    shares().onward.take().ok_or_else(|| std::io::Error::other(spent))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_never_add_up_to_more_than_there_is_and_passes_leave_some_to_fills() {
        for count in (16..2000).chain([524_288, usize::MAX]) {
            let Shares { visitors, peers, files, onward, passes, sealed } = Shares::of(count);
            assert!(
                visitors.limit + peers.limit + files.limit + onward.limit + sealed <= count,
                "{count}"
            );
            assert!((1..onward.limit).contains(&passes.limit), "{count}");
        }
    }
}

//! Divides the cache's file descriptors, and the memory behind them, among its uses, so that no use
//! can starve another.
//!
//! The limits apply to the whole process, so the quotas are global too.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Resource, getrlimit};

/// The limits where descriptors and memory are both plentiful.
const MAX_VISITORS: usize = 65_536;
const MAX_NODES: usize = 8_192;
const MAX_FILES: usize = 16_384;
const MAX_OUTBOUND: usize = 32_768;
const MAX_PASSES: usize = 16_384;
/// Each memory file takes one of the 65,530 mappings that Linux gives a process.
const MAX_MEMFDS: usize = 16_384;

/// The memory that there must be for each one. It is what one takes at its worst, with the
/// kernel's buffers. Large responses and nodes get more, since they share the visitors' memory.
const MEMORY_PER_VISITOR: usize = 160 << 10;
const MEMORY_PER_NODE: usize = 1 << 20;
const MEMORY_PER_OUTBOUND: usize = 768 << 10;
const MEMORY_PER_PASS: usize = 1 << 20;
const MEMORY_PER_LARGE_RESPONSE: usize = 512 << 10;

static QUOTAS: OnceLock<Quotas> = OnceLock::new();

pub struct Quotas {
    /// Connections from visitors.
    pub visitors: Quota,
    /// Connections from other nodes. When this quota is full, they take from `visitors`.
    pub nodes: Quota,
    /// The open files of bodies. When this quota is full, they take from `outbound`.
    files: Quota,
    /// Connections to origins and to other nodes.
    pub outbound: Quota,
    /// The part of `outbound` that passes may use. A pass is a request that bypasses the cache.
    /// Fills always have the rest.
    pub passes: Quota,
    /// Large responses that are being sent. Each fills its buffers if its visitor is slow.
    large_responses: Quota,
    /// How many bodies may be in memory files.
    pub memfds: usize,
}

pub struct Quota {
    pub limit: usize,
    used: AtomicUsize,
}

/// A descriptor taken from a [`Quota`], and given back on drop.
pub struct DescriptorPermit(&'static Quota);

/// Limits all caches of this process to `count` descriptors, and their connections to about
/// `memory` bytes. It has no effect once the quotas have been set or used.
pub fn set_limits(count: usize, memory: usize) {
    QUOTAS.get_or_init(|| Quotas::of(count, memory));
}

pub fn quotas() -> &'static Quotas {
    QUOTAS.get_or_init(|| {
        let count = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |all| all as usize);
        Quotas::of(count, usize::MAX)
    })
}

impl Quotas {
    fn of(count: usize, memory: usize) -> Self {
        let quota = |limit| Quota { limit, used: AtomicUsize::new(0) };
        Self {
            visitors: quota(MAX_VISITORS.min(count / 12 * 7).min(memory / MEMORY_PER_VISITOR)),
            nodes: quota(MAX_NODES.min(count / 12).min(memory / MEMORY_PER_NODE)),
            outbound: quota(MAX_OUTBOUND.min(count / 4).min(memory / MEMORY_PER_OUTBOUND)),
            passes: quota(MAX_PASSES.min(count / 16 * 3).min(memory / MEMORY_PER_PASS)),
            large_responses: quota(memory / MEMORY_PER_LARGE_RESPONSE),
            files: quota(MAX_FILES.min(count / 24)),
            memfds: MAX_MEMFDS.min(count / 24),
        }
    }

    /// While this is true, slow transfers from upstream are ended.
    pub(crate) fn is_upstream_nearly_full(&self) -> bool {
        self.outbound.is_nearly_full() || self.passes.is_nearly_full()
    }

    /// While this is true, slow transfers of visitors are ended.
    pub fn is_any_nearly_full(&self) -> bool {
        self.visitors.is_nearly_full()
            || self.large_responses.is_nearly_full()
            || self.is_upstream_nearly_full()
    }
}

impl Quota {
    pub fn take(&'static self) -> Option<DescriptorPermit> {
        let one_more = |used| (used < self.limit).then_some(used + 1);
        self.used.fetch_update(Relaxed, Relaxed, one_more).is_ok().then(|| DescriptorPermit(self))
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn is_half_full(&self) -> bool {
        self.used() * 2 >= self.limit
    }

    pub fn is_nearly_full(&self) -> bool {
        self.used() * 10 > self.limit * 9
    }
}

impl Drop for DescriptorPermit {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}

pub fn take_for_file() -> std::io::Result<DescriptorPermit> {
    quotas().files.take().map_or_else(take_outbound, Ok)
}

/// Anonymous passes leave the last tenth of the quota to personal ones, so that an editor can still
/// post during a crowd.
pub fn take_for_anonymous_pass() -> Option<DescriptorPermit> {
    Some(&quotas().passes).filter(|passes| !passes.is_nearly_full())?.take()
}

/// Downloads leave the last tenth of the quota to pages.
pub fn take_for_large_response(is_page: bool) -> Option<DescriptorPermit> {
    Some(&quotas().large_responses).filter(|quota| is_page || !quota.is_nearly_full())?.take()
}

/// A tunnel is never ended for being slow, so tunnels alone must not fill the quota.
pub fn take_for_tunnel() -> Option<DescriptorPermit> {
    Some(&quotas().passes).filter(|passes| passes.used() < passes.limit / 4 * 3)?.take()
}

/// Takes a descriptor for a connection that is about to be opened.
pub fn take_outbound() -> std::io::Result<DescriptorPermit> {
    let message = "the node is out of descriptors; a higher limit on open files allows more, if there is memory for them";
    quotas().outbound.take().ok_or_else(|| std::io::Error::other(message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn little_memory_lowers_the_quotas_and_plenty_does_not() {
        let limits = |memory| {
            let Quotas { visitors, outbound, passes, .. } = Quotas::of(524_288, memory);
            [visitors, outbound, passes].map(|quota| quota.limit)
        };
        assert_eq!(limits(160 << 20), [1024, 213, 160]);
        assert_eq!(limits(usize::MAX), [MAX_VISITORS, MAX_OUTBOUND, MAX_PASSES]);
    }

    #[test]
    fn the_quotas_never_add_up_to_more_than_there_is_and_passes_leave_some_to_fills() {
        for count in (16..2000).chain([524_288, usize::MAX]) {
            let Quotas { visitors, nodes, files, outbound, passes, memfds, .. } =
                Quotas::of(count, usize::MAX);
            assert!(
                visitors.limit + nodes.limit + files.limit + outbound.limit + memfds <= count,
                "{count}"
            );
            assert!((1..outbound.limit).contains(&passes.limit), "{count}");
        }
    }
}

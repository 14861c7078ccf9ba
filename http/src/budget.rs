//! Counts bytes against a limit for exactly as long as something holds them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A limit on bytes. A copy that is evicted while a slow visitor still reads it stays counted, and
/// so does a copy that is still arriving. So the limit holds for the process, and not only for the
/// cache's index.
#[derive(Debug)]
pub struct Budget {
    limit: AtomicU64,
    used: AtomicU64,
    /// A wider budget that counts the same bytes.
    parent: Option<Arc<Budget>>,
}

/// Bytes taken from a [`Budget`], and given back on drop.
#[derive(Debug)]
pub struct Lease {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: AtomicU64::new(0), parent: None })
    }

    /// Returns a budget with a lower limit, whose bytes also count against this budget.
    pub fn part(self: &Arc<Self>, limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: AtomicU64::new(0), parent: Some(self.clone()) })
    }

    pub fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    /// Existing leases stay valid, even if they exceed the new limit.
    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn take(self: &Arc<Self>, bytes: u64) -> Option<Lease> {
        self.add(bytes).then(|| Lease { budget: self.clone(), bytes })
    }

    /// Counts bytes that are in use already, even beyond the limit.
    pub fn force(self: &Arc<Self>, bytes: u64) -> Lease {
        for budget in std::iter::successors(Some(self), |budget| budget.parent.as_ref()) {
            budget.used.fetch_add(bytes, Relaxed);
        }
        Lease { budget: self.clone(), bytes }
    }

    fn add(&self, bytes: u64) -> bool {
        let fits = |used: u64| used.checked_add(bytes).filter(|&sum| sum <= self.limit());
        if self.used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            return false;
        }
        let fits_the_parent = self.parent.as_ref().is_none_or(|parent| parent.add(bytes));
        if !fits_the_parent {
            self.used.fetch_sub(bytes, Relaxed);
        }
        fits_the_parent
    }

    fn subtract(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
        if let Some(parent) = &self.parent {
            parent.subtract(bytes);
        }
    }
}

impl Lease {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes over another lease on the same budget.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Grows even beyond the limit, as [`Budget::force`] does.
    pub fn resize(&mut self, bytes: u64) {
        self.shrink_to(bytes);
        self.absorb(self.budget.force(bytes - self.bytes));
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        let freed = self.bytes.saturating_sub(bytes);
        self.bytes -= freed;
        self.budget.subtract(freed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Bytes with a guard, such as a [`Lease`], that is dropped when the last socket is done with them.
pub struct Guarded<T, B = Vec<u8>> {
    pub bytes: B,
    pub _guard: T,
}

impl<T, B: AsRef<[u8]>> AsRef<[u8]> for Guarded<T, B> {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

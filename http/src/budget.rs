//! Counts bytes against a limit for exactly as long as something holds them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// An evicted copy that a slow visitor is still reading stays on the budget, and so does one that
/// is still arriving. That makes the limit one on the process, not only on the index.
#[derive(Debug)]
pub struct Budget {
    limit: AtomicU64,
    used: AtomicU64,
    /// A wider budget that counts the same bytes.
    whole: Option<Arc<Budget>>,
}

/// Bytes taken from a [`Budget`], and given back on drop.
#[derive(Debug)]
pub struct Lease {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: AtomicU64::new(0), whole: None })
    }

    /// A budget for some of what this one counts, with a lower limit.
    pub fn part(self: &Arc<Self>, limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.into(), used: AtomicU64::new(0), whole: Some(self.clone()) })
    }

    pub fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    /// What has been taken stays taken, even over the limit.
    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn take(self: &Arc<Self>, bytes: u64) -> Option<Lease> {
        self.add(bytes).then(|| Lease { budget: self.clone(), bytes })
    }

    fn add(&self, bytes: u64) -> bool {
        let fits = |used: u64| used.checked_add(bytes).filter(|&sum| sum <= self.limit());
        if self.used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            return false;
        }
        let fits_the_whole = self.whole.as_ref().is_none_or(|whole| whole.add(bytes));
        if !fits_the_whole {
            self.used.fetch_sub(bytes, Relaxed);
        }
        fits_the_whole
    }

    fn subtract(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
        if let Some(whole) = &self.whole {
            whole.subtract(bytes);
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

/// Bytes that keep something else alive until the last socket is done with them.
pub struct Tied<T> {
    pub bytes: Vec<u8>,
    pub _to: T,
}

impl<T> AsRef<[u8]> for Tied<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

//! A leaky bucket that counts in time (the generic cell rate algorithm).

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Each piece of work has a cost in time. On average, a second allows a second's worth.
pub(crate) struct RateLimit {
    /// The cost that may be spent at once.
    burst: Duration,
    used_until: Mutex<Instant>,
}

impl RateLimit {
    pub(crate) fn new(burst: Duration) -> Self {
        Self { burst, used_until: Mutex::new(Instant::now()) }
    }

    pub(crate) fn has_room(&self) -> bool {
        *self.used_until.lock() < Instant::now() + self.burst
    }

    /// Whether four times the burst has been spent, which only a cost that was known late can do.
    pub(crate) fn is_overdrawn(&self) -> bool {
        *self.used_until.lock() > Instant::now() + 4 * self.burst
    }

    /// Returns whether there was room. If not, nothing is spent.
    pub(crate) fn try_spend(&self, cost: Duration) -> bool {
        let has_room = self.has_room();
        if has_room {
            self.spend(cost);
        }
        has_room
    }

    pub(crate) fn spend(&self, cost: Duration) {
        let mut used_until = self.used_until.lock();
        *used_until = Instant::now().max(*used_until) + cost;
    }

    pub(crate) fn refund(&self, cost: Duration) {
        *self.used_until.lock() -= cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_allowed_and_then_a_steady_rate_but_what_is_refunded_does_not_count() {
        let (limit, cost) = (RateLimit::new(Duration::from_secs(5)), Duration::from_millis(50));
        for _ in 0..1000 {
            assert!(limit.try_spend(cost));
            limit.refund(cost);
        }
        let allowed = || (0..1000).filter(|_| limit.try_spend(cost)).count();
        assert_eq!(allowed(), 100);
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(allowed(), 20);
    }
}

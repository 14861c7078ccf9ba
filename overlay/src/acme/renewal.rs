//! When a site needs a new certificate.
//!
//! Times are seconds since 1970.

use crate::context::NodeContext;
use crate::names::SiteName;
use crate::protocol::acme::{CertificateSpec, IssuedCertificate};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// Why a site needs an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OrderReason {
    Missing,
    Expiring,
    /// The pool file now has other names for the site, or another CA.
    Changed,
    /// The CA rejected some names, and the cause may have been fixed since.
    LeftOut,
}

/// Why `site` needs an order now, or `None` if it needs none.
pub(super) fn order_reason(site: &SiteName, wall: u64, cx: &NodeContext) -> Option<OrderReason> {
    let spec = cx.roster.acme.get(site)?;
    let Some(issued) = cx.ledger.certificate(site) else { return Some(OrderReason::Missing) };
    if issued.is_due_for_renewal(wall) {
        Some(OrderReason::Expiring)
    } else if !issued.was_ordered_for(spec) {
        Some(OrderReason::Changed)
    } else if issued.names != spec.names && wall >= issued.next_retry() {
        Some(OrderReason::LeftOut)
    } else {
        None
    }
}

impl IssuedCertificate {
    /// Whether this certificate came from an order with the names and the CA of `spec`.
    pub fn was_ordered_for(&self, spec: &CertificateSpec) -> bool {
        let was_asked = |name| self.names.contains(name) || self.left_out.contains_key(name);
        self.directory == spec.directory
            && self.names.is_subset(&spec.names)
            && spec.names.iter().all(was_asked)
    }

    /// Whether so little time is left that a renewal must accept whichever names it can get.
    pub(super) fn is_nearly_expired(&self, wall: u64) -> bool {
        wall >= self.bundle.not_after.saturating_sub(self.lifetime() / 6)
    }

    /// A certificate is renewed in the last third of its lifetime.
    ///
    /// To a node whose clock is far ahead, every certificate looks that old, and it would order
    /// without end. So a certificate that has just been received is not renewed. That exception
    /// lasts a sixth of the lifetime. If it lasted a third, a `received` time that is two thirds
    /// ahead would prevent the renewal altogether.
    fn is_due_for_renewal(&self, wall: u64) -> bool {
        let third = self.lifetime() / 3;
        wall >= self.bundle.not_after.saturating_sub(third)
            && !(self.received..=self.received.saturating_add(third / 2)).contains(&wall)
    }

    fn lifetime(&self) -> u64 {
        self.bundle.not_after.saturating_sub(self.bundle.not_before)
    }

    /// When to try the rejected names again. The wait doubles from an hour up to a day.
    fn next_retry(&self) -> u64 {
        self.tried.saturating_add(self.tried.saturating_sub(self.received).clamp(HOUR, DAY))
    }
}

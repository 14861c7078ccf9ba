//! Divides a node's requests upstream among its sites.
//!
//! A request holds descriptors while it waits for an answer, and a site whose origin hangs has many
//! such requests. So half of the node's room for them is kept for the sites in equal parts.

use std::sync::Arc;

use floodway_http::descriptors::quotas;

/// No site's part is larger, so that fills are left for the others too.
const MAX_ROOM: usize = 4096;

pub(crate) struct UpstreamQuota {
    sites: usize,
    /// Each request that waits has a clone.
    waiting: Arc<()>,
}

impl UpstreamQuota {
    pub(super) fn new(sites: usize, before: Option<&Self>) -> Self {
        Self { sites, waiting: before.map(|before| before.waiting.clone()).unwrap_or_default() }
    }

    /// Returns a guard to hold until the answer begins, or `None` if the site has had its part.
    pub(crate) fn take(&self) -> Option<Arc<()>> {
        let (passes, outbound) = (&quotas().passes, &quotas().outbound);
        let waiting = Arc::strong_count(&self.waiting);
        let has_own_part =
            self.sites == 1 || waiting * 2 * self.sites <= passes.limit.min(MAX_ROOM);
        let is_rest_free = waiting < MAX_ROOM && !passes.is_half_full() && !outbound.is_half_full();
        (has_own_part || is_rest_free).then(|| self.waiting.clone())
    }
}

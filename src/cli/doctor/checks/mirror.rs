//! Whether a site would stay readable without its origin.

use floodway_overlay::names::SiteName;

use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::status::mirror::MirrorSummary;

pub(crate) fn check(pool: &LivePool<'_>, site: &SiteName) -> Vec<Finding> {
    let Some(mirror) = MirrorSummary::of(pool.config, site, &pool.stats) else { return Vec::new() };
    let state = if mirror.is_ready() {
        Finding::good(&mirror.summary)
    } else {
        Finding::skipped(&mirror.summary)
    };
    let left_out =
        mirror.remarks().map(|it| Finding::skipped(format!("The mirror leaves out {it}")));
    [state].into_iter().chain(left_out).chain(mirror.concerns.iter().map(Finding::from)).collect()
}

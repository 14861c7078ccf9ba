//! What real visitors have cost a site's origin in the last minute, if a setting would save it.

use floodway_overlay::names::SiteName;

use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::status::uncached::Uncached;

pub(crate) fn check(pool: &LivePool<'_>, site: &SiteName) -> Vec<Finding> {
    let costs = Uncached::of(site, Some(&pool.config.sites[site].cache), &pool.stats);
    let finding = |cost: &Uncached| {
        Some(Finding::warning(format!("The origin spends {cost}"), cost.advice.as_ref()?))
    };
    costs.iter().filter(|cost| cost.is_notable()).filter_map(finding).collect()
}

//! The pool file that this node runs from, and the node's notice that it is going.

use std::collections::BTreeSet;
use std::sync::Arc;

use floodway_overlay::{Leftovers, SiteName};

use super::Pool;
use crate::config::Config;

impl Pool {
    pub(crate) fn config(&self) -> Arc<Config> {
        self.0.config.load_full()
    }

    /// This node has the same roles in `config` as before.
    pub(in crate::node) fn reconfigure(&self, config: Arc<Config>) {
        let roster = Arc::new(config.roster());
        self.0.config.store(config);
        self.0.logged.lock().retain(|site, _| roster.sites.contains_key(site));
        self.0.chronicle.keep_only(|site| roster.sites.contains_key(site));
        self.act(|core, now| {
            core.member.reconfigure(now, roster);
            core.metrics.follow_roster(&core.member);
            self.0.feeds.proxies.send_replace(core.member.proxies().clone());
        });
    }

    pub(in crate::node) fn leftovers(&self) -> Option<Leftovers> {
        self.0.core.lock().member.leftovers()
    }

    pub(in crate::node) fn drop_leftovers(&self, leftovers: Leftovers) -> BTreeSet<SiteName> {
        self.act(|core, now| core.member.drop_leftovers(now, leftovers))
    }

    pub(in crate::node) fn leave(&self) {
        self.act(|core, now| core.member.leave(now));
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.0.core.lock().member.is_leaving()
    }
}

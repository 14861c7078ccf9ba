//! Watching mode: what each line of a web server's log means for the sites that it is about.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_http::policy::settings::CacheSettings;
use floodway_overlay::names::{ObjectRef, SiteName};
use floodway_overlay::protocol::reports::Traffic;
use floodway_overlay::roster::Monitoring;
use floodway_proxies::settings::SiteSettings;
use parking_lot::Mutex;
use tracing::warn;

use super::Counters;
use super::byte_smoothing::ByteSmoother;
use super::log::{AccessLog, FollowGuard, LoggedRequest};
use super::push::LARGEST_KEPT;
use crate::config::Site;
use crate::node::history::SiteChecks;

/// A logged time runs to the last byte. Above this size it measures the visitor's link, and not
/// the origin.
const LARGEST_TIMED: u64 = 256 << 10;

/// One watched site.
pub(super) struct WatchedSite {
    /// The site's own name, and then its aliases.
    names: Vec<SiteName>,
    /// A log does not give the scheme, so this is the one that most visitors use.
    scheme: &'static str,
    cache: CacheSettings,
    window: Duration,
    counters: Arc<Counters>,
    checks: Arc<SiteChecks>,
    /// Visitors' requests since the last reading, and their bytes.
    traffic: Mutex<(u64, ByteSmoother)>,
}

impl WatchedSite {
    pub(super) fn new(
        site: &Site,
        settings: &SiteSettings,
        rules: &Monitoring,
        counters: Arc<Counters>,
        checks: Arc<SiteChecks>,
    ) -> Self {
        Self {
            names: std::iter::once(&settings.name).chain(&site.aliases).cloned().collect(),
            scheme: if site.https { "https" } else { "http" },
            cache: settings.cache.clone(),
            window: rules.trigger.window,
            counters,
            checks,
            traffic: Mutex::new((0, ByteSmoother::new(rules.trigger.bandwidth))),
        }
    }

    /// What visitors have asked of the origin in the last `span`.
    pub(super) fn take_traffic(&self, span: Duration) -> Traffic {
        let (requests, smoother) = &mut *self.traffic.lock();
        Traffic { requests: std::mem::take(requests), bytes: smoother.take(span) }
    }

    /// Returns whether the line was about this site. A line with no host counts for every site.
    fn count(&self, line: &LoggedRequest<'_>) -> bool {
        let is_asked_for = |name: &&SiteName| line.host.is_none_or(|host| host == name.as_str());
        let Some(name) = self.names.iter().find(is_asked_for) else { return false };

        let took = line.duration.filter(|_| line.bytes <= LARGEST_TIMED && line.status != 101);
        self.counters.count_answer(Some(line.status), took);
        self.counters.count_wait(took.unwrap_or_default().min(self.window));
        self.checks.count_line(line.from_pool, line.status);
        // The proxies count their own visitors.
        if !line.from_pool {
            self.count_visitor(name, line);
        }
        true
    }

    fn count_visitor(&self, name: &SiteName, line: &LoggedRequest<'_>) {
        {
            let (requests, smoother) = &mut *self.traffic.lock();
            *requests += 1;
            smoother.add(line.bytes, line.duration);
        }
        let root = [self.scheme, "://", name.as_str()].concat();
        let is_for_a_page = line.is_get && line.target.starts_with('/');
        let url = is_for_a_page.then(|| self.cache.key(&[&root, line.target].concat())).flatten();
        let target = url.as_deref().and_then(|url| url.strip_prefix(&root));
        self.checks.popular.count(target.unwrap_or(line.target), url.is_none(), 1);
        if let Some(url) = url {
            let may_keep = matches!(line.status, 200 | 304) && line.bytes <= LARGEST_KEPT;
            self.counters.count_request(
                &ObjectRef { url, coding: ObjectRef::EVERY_CODING },
                may_keep,
                1,
            );
        }
    }
}

/// Follows each log once, however many sites share it. `pool` is the addresses of nodes and fills.
pub(super) fn follow(
    watches: Vec<(&Path, Arc<WatchedSite>)>,
    pool: &[IpAddr],
) -> Result<Vec<FollowGuard>> {
    let mut by_log = BTreeMap::<_, Vec<_>>::new();
    for (path, watch) in watches {
        by_log.entry(path).or_default().push(watch);
    }
    let follow = |(path, watches): (&Path, Vec<Arc<WatchedSite>>)| {
        let names = watches.iter().flat_map(|watch| &watch.names).map(SiteName::to_string);
        let log = AccessLog { path: path.into(), names: names.collect(), pool: pool.into() };
        let checks = Vec::from_iter(watches.iter().map(|watch| watch.checks.clone()));
        let note_fault = move |fault| checks.iter().for_each(|it| *it.log_fault.lock() = fault);
        let mut shared = SharedLog::new(path, watches);
        log.follow(move |line| shared.count(line), note_fault)
            .with_context(|| format!("cannot follow {}", path.display()))
    };
    by_log.into_iter().map(follow).collect()
}

/// The sites that share one log, and what has been warned of.
struct SharedLog {
    log: String,
    watches: Vec<Arc<WatchedSite>>,
    may_be_mixed: bool,
}

impl SharedLog {
    fn new(path: &Path, watches: Vec<Arc<WatchedSite>>) -> Self {
        let (log, may_be_mixed) = (path.display().to_string(), watches.len() > 1);
        Self { log, watches, may_be_mixed }
    }

    fn count(&mut self, line: &LoggedRequest<'_>) {
        let counted = self.watches.iter().filter(|watch| watch.count(line)).count();
        if counted > 1 && std::mem::take(&mut self.may_be_mixed) {
            warn!(
                "{}: its lines name no host, so each counts for all {counted} sites that share it. \
                 Give each site its own log, or use vhost_combined",
                self.log
            );
        }
    }
}

//! Watching mode: what each line of a web server's log means for the sites that it is about.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_http::policy::settings::CacheSettings;
use floodway_overlay::{Monitoring, SiteName, Traffic, Wanted};
use floodway_proxies::SiteSettings;
use parking_lot::Mutex;
use tracing::warn;

use super::Tally;
use super::byte_smoothing::Payout;
use super::log::{Following, Line, Log};
use super::pushing::LARGEST_KEPT;
use crate::config::Site;
use crate::node::history::Findings;

/// A log's time runs to the last byte. Past this size it measures the visitor, and not the origin.
const LARGEST_TIMED: u64 = 256 << 10;

/// One watched site.
pub(super) struct Watch {
    /// The site's own first.
    names: Vec<SiteName>,
    /// A log does not say which, so it is the one that most visitors use.
    scheme: &'static str,
    cache: CacheSettings,
    window: Duration,
    tally: Arc<Tally>,
    findings: Arc<Findings>,
    /// Visitors' requests since the last reading, and their bytes.
    traffic: Mutex<(u64, Payout)>,
}

impl Watch {
    pub(super) fn new(
        site: &Site,
        settings: &SiteSettings,
        rules: &Monitoring,
        tally: Arc<Tally>,
        findings: Arc<Findings>,
    ) -> Self {
        Self {
            names: std::iter::once(&settings.name).chain(&site.aliases).cloned().collect(),
            scheme: if site.https { "https" } else { "http" },
            cache: settings.cache.clone(),
            window: rules.trigger.window,
            tally,
            findings,
            traffic: Mutex::new((0, Payout::new(rules.trigger.bandwidth))),
        }
    }

    /// What visitors have asked of the origin in the last `span`.
    pub(super) fn take_traffic(&self, span: Duration) -> Traffic {
        let (requests, payout) = &mut *self.traffic.lock();
        Traffic { requests: std::mem::take(requests), bytes: payout.take(span) }
    }

    /// Says whether the line was about this site. One that names no host is about any.
    fn count(&self, line: &Line<'_>) -> bool {
        let is_asked_for = |name: &&SiteName| line.host.is_none_or(|host| host == name.as_str());
        let Some(name) = self.names.iter().find(is_asked_for) else { return false };

        let took = line.duration.filter(|_| line.bytes <= LARGEST_TIMED && line.status != 101);
        self.tally.count_answer(Some(line.status), took);
        self.tally.count_wait(took.unwrap_or_default().min(self.window));
        self.findings.count_line(line.from_pool, line.status);
        // The proxies count their own visitors.
        if !line.from_pool {
            self.count_visitor(name, line);
        }
        true
    }

    fn count_visitor(&self, name: &SiteName, line: &Line<'_>) {
        {
            let (requests, payout) = &mut *self.traffic.lock();
            *requests += 1;
            payout.add(line.bytes, line.duration);
        }
        let root = [self.scheme, "://", name.as_str()].concat();
        let is_for_a_page = line.is_get && line.target.starts_with('/');
        let url = is_for_a_page.then(|| self.cache.key(&[&root, line.target].concat())).flatten();
        let target = url.as_deref().and_then(|url| url.strip_prefix(&root));
        self.findings.popular.count(target.unwrap_or(line.target), url.is_none());
        if let Some(url) = url {
            let may_keep = matches!(line.status, 200 | 304) && line.bytes <= LARGEST_KEPT;
            self.tally.count_request(&Wanted { url, coding: Wanted::EVERY_CODING }, may_keep);
        }
    }
}

/// Follows each log once, however many sites share it. `pool` is the addresses of nodes and fills.
pub(super) fn follow(watches: Vec<(&Path, Arc<Watch>)>, pool: &[IpAddr]) -> Result<Vec<Following>> {
    let mut by_log = BTreeMap::<_, Vec<_>>::new();
    for (path, watch) in watches {
        by_log.entry(path).or_default().push(watch);
    }
    let follow = |(path, watches): (&Path, Vec<Arc<Watch>>)| {
        let names = watches.iter().flat_map(|watch| &watch.names).map(SiteName::to_string);
        let log = Log { path: path.into(), names: names.collect(), pool: pool.into() };
        let findings = Vec::from_iter(watches.iter().map(|watch| watch.findings.clone()));
        let note_fault = move |fault| findings.iter().for_each(|it| *it.log_fault.lock() = fault);
        let mut readers = Readers::new(path, watches);
        log.follow(move |line| readers.count(line), note_fault)
            .with_context(|| format!("cannot follow {}", path.display()))
    };
    by_log.into_iter().map(follow).collect()
}

/// The sites that share one log, and what has been warned of.
struct Readers {
    log: String,
    watches: Vec<Arc<Watch>>,
    may_be_mixed: bool,
}

impl Readers {
    fn new(path: &Path, watches: Vec<Arc<Watch>>) -> Self {
        let (log, may_be_mixed) = (path.display().to_string(), watches.len() > 1);
        Self { log, watches, may_be_mixed }
    }

    fn count(&mut self, line: &Line<'_>) {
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

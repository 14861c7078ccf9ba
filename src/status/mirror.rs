//! How complete and how old a site's mirror is, and what to do about it.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;
use serde::{Deserialize, Serialize};

use super::Concern;
use super::stats::PoolStats;
use crate::config::{Config, show_duration};
use crate::text::{counted, list};

/// How long after a crawl every node should have its pages.
const REPLICATION_TIME: u64 = 60;

/// What one node says of a site's mirror.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MirrorStats {
    pub(crate) pages: usize,
    pub(crate) bytes: u64,
    /// The last complete crawl that it has heard of, and the seconds since its end.
    pub(crate) crawl: Option<CrawlReport>,
    pub(crate) age: Option<u64>,
    /// From the node that crawls.
    pub(crate) progress: Option<Progress>,
    pub(crate) lacks_room: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) is_crawling: bool,
    /// Why the last crawl did not reach its end.
    pub(crate) problem: Option<String>,
}

/// It is also stored, with the mirror's manifest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CrawlReport {
    /// A later crawl has a higher one.
    pub(crate) number: u64,
    /// Seconds since 1970.
    pub(crate) ended: u64,
    pub(crate) has_front_page: bool,
    pub(crate) left_out: Vec<LeftOut>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LeftOut {
    pub(crate) reason: Reason,
    pub(crate) urls: usize,
    pub(crate) example: String,
}

/// Why a URL that the site links to is not in its mirror.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Reason {
    Limit,
    Disk,
    TooMany,
    Sitemap,
    Failed,
    MustRevalidate,
    Robots,
    Rule,
    Endless,
    TooDeep,
    Broken,
    /// With the `detail` that `Cache-Status` gives, or a reason that only a later version knows.
    #[serde(untagged)]
    Uncached(String),
}

impl Reason {
    /// What to do, if the operator is likely to want such URLs.
    pub(crate) fn remedy(&self) -> Option<&'static str> {
        Some(match self {
            Self::Limit => "Raise `mirror.limit`, or disallow large files in robots.txt.",
            Self::Disk => "Raise `disk`, of which mirrors may take three quarters.",
            Self::TooMany => "Disallow the less needed parts of the site in robots.txt.",
            Self::Sitemap => "Repair the sitemap, or name another in `mirror.sitemap`.",
            _ => return None,
        })
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let why = match &self.reason {
            Reason::Limit => "beyond `mirror.limit`",
            Reason::Disk => "beyond the room on disk",
            Reason::TooMany => "beyond the most that a mirror holds",
            Reason::Sitemap => "unreadable as a sitemap",
            Reason::Failed => "failing at the origin",
            Reason::MustRevalidate => "never to be served stale",
            Reason::Robots => "disallowed by robots.txt",
            Reason::Rule => "bypassed or of low priority",
            Reason::Endless => "in a calendar, a search or another endless series",
            Reason::TooDeep => "too many links away",
            Reason::Broken => "not found",
            Reason::Uncached(detail) => &format!("not cached (`{detail}`)"),
        };
        let example = if self.urls == 1 { ":" } else { ", such as" };
        write!(f, "{} {why}{example} {}", counted(self.urls, "URL"), self.example)
    }
}

/// As JSON it is a site's `mirror` in `/status.json`.
#[derive(Debug, Serialize)]
pub(crate) struct MirrorSummary {
    /// On the node that has most.
    urls: usize,
    bytes: u64,
    /// Since the end of the last complete crawl.
    age_seconds: Option<u64>,
    is_crawling: bool,
    /// The URLs on each live node that keeps it.
    nodes: BTreeMap<NodeId, usize>,
    pub(crate) left_out: Vec<LeftOut>,
    pub(crate) summary: String,
    #[serde(skip)]
    pub(crate) concerns: Vec<Concern>,
}

impl MirrorSummary {
    /// `None` if the site has no mirror.
    pub(crate) fn of(config: &Config, site: &SiteName, pool_stats: &PoolStats) -> Option<Self> {
        let every = config.sites.get(site)?.mirror.as_ref()?.every;
        let stats = pool_stats
            .iter()
            .filter_map(|(node, it)| Some((node, it.sites.get(site)?.mirror.as_ref()?)));
        let stats = BTreeMap::from_iter(stats);
        let (urls, bytes) = stats.values().map(|it| (it.pages, it.bytes)).max().unwrap_or_default();
        let latest = stats
            .values()
            .filter_map(|it| it.crawl.as_ref().zip(it.age))
            .max_by_key(|it| it.0.number);
        let progress = stats.values().find_map(|it| it.progress.as_ref());
        let mut mirror = Self {
            urls,
            bytes,
            age_seconds: latest.map(|(_, age)| age),
            is_crawling: progress.is_some_and(|it| it.is_crawling),
            nodes: stats.iter().map(|(&node, it)| (node.clone(), it.pages)).collect(),
            left_out: latest.map(|(crawl, _)| crawl.left_out.clone()).unwrap_or_default(),
            summary: String::new(),
            concerns: Vec::new(),
        };
        mirror.summary = mirror.sentence(site);
        let name = format!("The mirror of {site}");
        if let Some(problem) = progress.and_then(|it| it.problem.as_ref()) {
            let fix = if problem.contains(" 403 ") {
                "Let the address of fills past the origin's firewall. If the pages are now private, purge them."
            } else {
                "It keeps what it has, and tries again by itself."
            };
            mirror
                .concerns
                .push(Concern::warning(format!("{name} cannot be renewed, since {problem}."), fix));
        } else if let Some(age) =
            mirror.age_seconds.filter(|&age| age > 3 * every.as_secs() + REPLICATION_TIME)
        {
            let fix = "It is read only in the origin's idle time. If the site is large, raise `mirror.every`.";
            mirror.concerns.push(Concern::warning(format!("{name} is {} old.", rounded(age)), fix));
        }
        if latest.is_some_and(|(crawl, _)| !crawl.has_front_page) {
            let problem =
                format!("{name} lacks the front page, and leaves out {}.", list(&mirror.left_out));
            let fix =
                "Make the page cacheable, and let robots.txt allow it to `User-agent: Floodway`.";
            mirror.concerns.push(Concern::failure(problem, fix));
        }
        for (left_out, fix) in
            mirror.left_out.iter().filter_map(|it| Some((it, it.reason.remedy()?)))
        {
            mirror.concerns.push(Concern::warning(format!("{name} leaves out {left_out}."), fix));
        }
        for (node, it) in stats.iter().filter(|(_, it)| it.lacks_room) {
            let problem = format!(
                "{node} has room for only {} of the {urls} URLs in the mirror of {site}.",
                it.pages
            );
            mirror.concerns.push(Concern::warning(
                problem,
                "Raise its `disk`, of which mirrors may take three quarters.",
            ));
        }
        let is_proxy = |node: &NodeId| config.nodes.get(node).is_some_and(|it| it.has(Role::Proxy));
        // A page that has only just been read is still on its way.
        let holders = stats
            .iter()
            .filter(|(node, it)| is_proxy(node) && it.pages >= urls - urls / 100)
            .count();
        let wanted = config.mirror_keepers(site).filter(|it| it.has(Role::Proxy)).count().min(2);
        if holders < wanted && !mirror.is_crawling && mirror.age_seconds > Some(REPLICATION_TIME) {
            let problem =
                format!("{name} is complete on {}.", ["no proxy", "only one proxy"][holders]);
            mirror.concerns.push(Concern::warning(
                problem,
                "Bring the other proxies back, and upgrade them if they are older.",
            ));
        }
        Some(mirror)
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.age_seconds.is_some() && self.concerns.is_empty()
    }

    fn sentence(&self, site: &SiteName) -> String {
        if self.nodes.is_empty() {
            return format!("No live node keeps the mirror of {site}.");
        }
        let share = |(node, &pages): (&NodeId, &usize)| match pages {
            _ if pages == self.urls => node.to_string(),
            _ => format!("{node} ({}%)", pages * 100 / self.urls),
        };
        let age = match (self.age_seconds, self.is_crawling) {
            (None, _) => "Its first crawl has not ended yet".into(),
            (Some(age), false) => format!("It was read {} ago", rounded(age)),
            (Some(age), true) => {
                format!("It was read {} ago, and is being read again", rounded(age))
            }
        };
        let left_out = match self.left_out.iter().map(|it| it.urls).sum() {
            0 => String::new(),
            urls => format!(" It leaves out {}.", counted(urls, "URL")),
        };
        let (urls, size, nodes) =
            (counted(self.urls, "URL"), ByteSize(self.bytes), list(self.nodes.iter().map(share)));
        format!("The mirror of {site} has {urls} in {size}, on {nodes}. {age}.{left_out}")
    }
}

/// To its largest unit.
fn rounded(seconds: u64) -> String {
    let unit = [86_400, 3600, 60].into_iter().find(|unit| seconds >= 2 * unit).unwrap_or(1);
    show_duration(&Duration::from_secs(seconds - seconds % unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_a_plain_word_in_json_even_if_it_is_unknown() {
        for (reason, json) in
            [(Reason::TooDeep, "too-deep"), (Reason::Uncached("set-cookie".into()), "set-cookie")]
        {
            assert_eq!(serde_json::to_value(&reason).unwrap(), json);
            assert_eq!(serde_json::from_value::<Reason>(json.into()).unwrap(), reason);
        }
    }
}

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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Progress {
    #[default]
    Crawling,
    /// With the cause.
    Interrupted(String),
    Resting,
}

/// It is also stored, with the mirror's manifest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CrawlReport {
    /// A later crawl has a higher one.
    pub(crate) number: u64,
    /// Seconds since 1970.
    pub(crate) ended: u64,
    pub(crate) has_front_page: bool,
    /// The pages that stay as they were because the origin failed for them, and because it did not
    /// seem to have the site at all.
    pub(crate) failed: usize,
    pub(crate) doubted: usize,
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

impl CrawlReport {
    /// For a mirror of so many `urls`.
    fn concerns(&self, site: &SiteName, urls: usize) -> Vec<Concern> {
        let (name, mut concerns) = (format!("The mirror of {site}"), Vec::new());
        if !self.has_front_page {
            let problem =
                format!("{name} lacks the front page, and leaves out {}.", list(&self.left_out));
            let fix =
                "Make the page cacheable, and let robots.txt allow it to `User-agent: Floodway`.";
            concerns.push(Concern::failure(problem, fix));
        }
        if self.doubted > 0 {
            let problem = format!(
                "The origin of {site} answers all pages alike, as if it had lost the site. The mirror keeps {} as they were.",
                counted(self.doubted, "URL")
            );
            let fix = format!(
                "Repair the origin, or stop it so that visitors get the mirror. If those pages are meant to go, run `floodway purge --site {site}`."
            );
            concerns.push(Concern::warning(problem, fix));
        }
        if are_many(self.failed, urls) {
            let problem = format!(
                "{name} could not renew {}, for which the origin fails.",
                counted(self.failed, "URL")
            );
            concerns.push(Concern::warning(
                problem,
                "They stay as they were. The origin's log says why.",
            ));
        }
        for (left_out, fix) in self.left_out.iter().filter_map(|it| Some((it, it.remedy(urls)?))) {
            concerns.push(Concern::warning(format!("{name} leaves out {left_out}."), fix));
        }
        concerns
    }
}

/// Nearly every site has a few private or broken pages.
fn are_many(some: usize, of_all: usize) -> bool {
    some >= 10 && some * 10 >= of_all
}

impl LeftOut {
    /// What to do, if the operator of a mirror of so many `urls` is likely to want these too.
    fn remedy(&self, urls: usize) -> Option<&'static str> {
        Some(match self.reason {
            Reason::Limit => "Raise `mirror.limit`, or disallow large files in robots.txt.",
            Reason::Disk => "Raise `disk`, of which mirrors may take three quarters.",
            Reason::TooMany => "Disallow the less needed parts of the site in robots.txt.",
            Reason::Sitemap => "Repair the sitemap, or name another in `mirror.sitemap`.",
            Reason::Robots | Reason::Rule | Reason::Broken => return None,
            _ if !are_many(self.urls, urls) => return None,
            Reason::Failed => "The origin's log says why.",
            Reason::Endless | Reason::TooDeep => {
                "If they are real pages, list them in a sitemap. If not, disallow them in robots.txt."
            }
            Reason::MustRevalidate | Reason::Uncached(_) => {
                "If they are public, set `app`, or give them a rule with `ttl`. If not, add a rule with `bypass`."
            }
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
    left_out: Vec<LeftOut>,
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
            is_crawling: progress == Some(&Progress::Crawling),
            nodes: stats.iter().map(|(&node, it)| (node.clone(), it.pages)).collect(),
            left_out: latest.map(|(crawl, _)| crawl.left_out.clone()).unwrap_or_default(),
            summary: String::new(),
            concerns: Vec::new(),
        };
        mirror.summary = mirror.sentence(site);
        let name = format!("The mirror of {site}");
        let is_old = |&age: &u64| age > 3 * every.as_secs() + REPLICATION_TIME;
        if let Some(Progress::Interrupted(problem)) = progress {
            let fix = "Visitors get its pages for as long as the origin fails, and it tries again by itself.";
            mirror
                .concerns
                .push(Concern::warning(format!("{name} cannot be renewed, since {problem}."), fix));
        } else if let Some(age) = mirror.age_seconds.filter(is_old) {
            let fix = "It is read only in the origin's idle time. If the site is large, raise `mirror.every`.";
            mirror.concerns.push(Concern::warning(format!("{name} is {} old.", rounded(age)), fix));
        }
        mirror
            .concerns
            .extend(latest.into_iter().flat_map(|(crawl, _)| crawl.concerns(site, urls)));
        for (node, it) in stats.iter().filter(|(_, it)| it.lacks_room && it.pages < urls) {
            let problem = format!(
                "{node} has room for only {} of the {urls} URLs in the mirror of {site}.",
                it.pages
            );
            mirror.concerns.push(Concern::warning(
                problem,
                "Raise its `disk`, of which mirrors may take three quarters. Without that key, free space on its disk and restart it.",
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
                "See that the other proxies are up, have room on disk, and are not of version 0.1.",
            ));
        }
        Some(mirror)
    }

    /// What is left out, and is no concern.
    pub(crate) fn remarks(&self) -> impl Iterator<Item = &LeftOut> {
        self.left_out.iter().filter(|it| it.remedy(self.urls).is_none())
    }

    /// Whether it has pages for an outage.
    pub(crate) fn is_ready(&self) -> bool {
        self.age_seconds.is_some() && self.urls > 0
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
    show_duration(&Duration::from_secs((seconds - seconds % unit).max(1)))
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

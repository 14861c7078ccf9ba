//! The operator's settings for caching a site.

use std::time::Duration;

use super::glob::{Glob, GlobSet};
use super::tracking;
use super::url::Url;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheSettings {
    /// The minimum lifetime of an anonymous response that states none.
    pub default_ttl: Duration,
    /// How long after its lifetime a copy may be served while the origin fails.
    pub stale: Duration,
    pub ignore_query: IgnoredQuery,
    pub ignore_cookies: GlobSet,
    /// The first rule that matches applies.
    pub rules: Vec<Rule>,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            default_ttl: Duration::from_secs(10),
            stale: Duration::from_secs(3600),
            ignore_query: IgnoredQuery::Named(tracking::PARAMETERS.clone()),
            ignore_cookies: tracking::COOKIES.clone(),
            rules: Vec::new(),
        }
    }
}

/// The query parameters that are left out of the cache key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum IgnoredQuery {
    All,
    Named(GlobSet),
}

/// Settings for some paths, which override what the origin says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub path: Glob,
    pub bypass: bool,
    pub ttl: Option<Duration>,
    pub strip_set_cookie: bool,
    /// Replaces the site's list for these paths.
    pub ignore_query: Option<IgnoredQuery>,
}

impl CacheSettings {
    /// The cache key of a URL, or `None` if no copy may answer it.
    pub fn key(&self, url: &str) -> Option<String> {
        let url = Url::parse(url)?;
        let is_bypassed = url.rule(self).is_some_and(|rule| rule.bypass);
        (!is_bypassed).then(|| url.canonical(self).as_str().to_owned())
    }
}

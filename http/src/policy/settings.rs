//! The operator's settings for caching a site.

use std::time::Duration;

use http::HeaderName;

use super::glob::GlobSet;
use super::presets::Preset;
use super::rules::Rule;
use super::url::Url;
use super::{privacy, tracking};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheSettings {
    /// The minimum lifetime of an anonymous response that states none.
    pub default_ttl: Duration,
    /// How long after its lifetime a copy may be served while the origin fails.
    pub stale: Duration,
    pub ignore_query: IgnoredQuery,
    /// These are never personal.
    pub ignore_cookies: GlobSet,
    /// With this list, no other cookie is personal. It includes those of the `preset`.
    pub personal_cookies: Option<GlobSet>,
    /// Request fields that are no credentials, and that a fill leaves out. In lower case.
    pub ignore_headers: GlobSet,
    pub fallback: Fallback,
    pub compress: bool,
    /// The first rule that matches applies.
    pub rules: Vec<Rule>,
    pub preset: Option<&'static Preset>,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            default_ttl: Duration::from_secs(10),
            stale: Duration::from_secs(3600),
            ignore_query: IgnoredQuery::Named(tracking::PARAMETERS.clone()),
            ignore_cookies: tracking::COOKIES.clone(),
            personal_cookies: None,
            ignore_headers: tracking::HEADERS.clone(),
            fallback: Fallback::Auto,
            compress: true,
            rules: Vec::new(),
            preset: None,
        }
    }
}

/// The query parameters that are left out of the cache key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum IgnoredQuery {
    All,
    Named(GlobSet),
}

/// Which visitors with personal cookies get the public copy in place of an error or the waiting room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// Those whose cookies are all unknown.
    Auto,
    Always,
    Never,
}

impl CacheSettings {
    /// The settings of a site that has only `app`.
    pub fn of_app(preset: &'static Preset) -> Self {
        Self {
            personal_cookies: Some(preset.personal_cookies().collect()),
            preset: Some(preset),
            ..Self::default()
        }
    }

    /// Whether a fill leaves out a request's field.
    pub fn withholds(&self, name: &HeaderName) -> bool {
        privacy::is_withheld(name) || self.ignore_headers.matches(name.as_str())
    }

    /// The cache key of a URL, or `None` if no copy may answer it.
    pub fn key(&self, url: &str) -> Option<String> {
        let url = Url::parse(url)?;
        (!self.bypasses(&url)).then(|| url.canonical(self).as_str().to_owned())
    }
}

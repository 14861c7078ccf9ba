//! Settings for some of a site's URLs: its own rules first, and then those of its preset.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::time::Duration;

use http::HeaderName;

use super::glob::Glob;
use super::presets::Patterns;
use super::settings::{CacheSettings, IgnoredQuery};
use super::url::Url;

/// Overrides what the origin says, for the URLs that match both `path` and `query`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub path: Option<Glob>,
    /// Matches the whole query, or one `name=value` in it.
    pub query: Option<Glob>,
    pub bypass: bool,
    pub ttl: Option<Duration>,
    pub strip_set_cookie: bool,
    /// Replaces the site's list.
    pub ignore_query: Option<IgnoredQuery>,
    pub ignore_vary: Vec<HeaderName>,
    pub priority: Option<RulePriority>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RulePriority {
    Low,
    High,
}

impl CacheSettings {
    /// The first of the site's own rules that matches.
    pub fn rule(&self, url: &Url) -> Option<&Rule> {
        let path = LazyCell::new(|| url.path_as_read());
        self.rules.iter().find(|rule| {
            rule.path.as_ref().is_none_or(|glob| glob.matches(&path))
                && rule
                    .query
                    .as_ref()
                    .is_none_or(|glob| url.query_as_read().any(|it| glob.matches(&it)))
        })
    }

    /// Whether no copy may answer `url`. Pass it as it was sent, since an ignored parameter may be
    /// the reason.
    ///
    /// Only a rule with a `ttl` overrules the preset. Otherwise a rule for all paths, such as one
    /// with `ignore_vary`, would open the sign-in page to the cache.
    pub fn bypasses(&self, url: &Url) -> bool {
        match self.rule(url) {
            Some(rule) if rule.bypass || rule.ttl.is_some() => rule.bypass,
            _ => self.preset.is_some_and(|preset| matches(&preset.bypass, url)),
        }
    }

    pub fn priority(&self, url: &Url) -> Option<RulePriority> {
        self.rule(url)
            .and_then(|rule| rule.priority)
            .or_else(|| matches(&self.preset?.low_priority, url).then_some(RulePriority::Low))
    }
}

fn matches(patterns: &Patterns, url: &Url) -> bool {
    let any = |patterns: &[&str], text: Cow<'_, str>| {
        patterns.iter().any(|pattern| super::glob::matches(pattern, &text))
    };
    any(patterns.paths, url.path_as_read())
        || url.query_as_read().any(|it| any(patterns.queries, it))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::presets::WORDPRESS;

    fn url(target: &str) -> Url {
        Url::parse(&format!("http://example.org{target}")).unwrap()
    }

    fn bypasses(path: Option<&str>, query: Option<&str>, target: &str) -> bool {
        let (path, query) = (path.map(Glob::new), query.map(Glob::new));
        let rules = vec![Rule { path, query, bypass: true, ..Rule::default() }];
        CacheSettings { rules, ..CacheSettings::default() }.bypasses(&url(target))
    }

    #[test]
    fn a_rule_matches_the_path_that_the_origin_will_see() {
        for path in ["/cart/1", "/%63art/1", "//cart/1", "/news/../cart/", "/news/%2e%2e%2fcart/1"]
        {
            assert!(bypasses(Some("/cart/*"), None, path), "{path}");
        }
        assert!(!bypasses(Some("/cart/*"), None, "/cart/../news"));
        assert!(bypasses(Some("/防災/*"), None, "/%E9%98%B2%E7%81%BD/1"));
    }

    #[test]
    fn a_query_pattern_matches_one_parameter_or_the_whole_query() {
        for (path, query, target, wanted) in [
            (None, "s=*", "/?s=flood", true),
            (None, "s=*", "/a?page=2&s=", true),
            (None, "s=*", "/?news=1", false),
            (None, "action=edit", "/?title=A&action=edit&section=1", true),
            (None, "*action=edit*", "/?title=A&action=edit", true),
            (None, "a=1&b=*", "/?a=1&b=2", true),
            (None, "title=Special:*", "/?title=Special%3ASearch", true),
            (None, "*", "/?a", true),
            (None, "*", "/", false),
            (Some("/shop"), "s=*", "/?s=1", false),
        ] {
            assert_eq!(bypasses(path, Some(query), target), wanted, "{query} on {target}");
        }
    }

    #[test]
    fn a_sites_rule_adds_to_its_preset_and_overrules_it_only_in_what_it_says() {
        let with = |rule| CacheSettings { rules: vec![rule], ..CacheSettings::of_app(&WORDPRESS) };
        let (sign_in, search) = (url("/wp-login.php"), url("/?s=flood"));
        let varying = with(Rule { ignore_vary: vec![http::header::USER_AGENT], ..Rule::default() });
        assert!(varying.bypasses(&sign_in));
        assert_eq!(varying.priority(&search), Some(RulePriority::Low));

        let (ttl, priority) = (Some(Duration::from_secs(5)), Some(RulePriority::High));
        let overruling = with(Rule { ttl, priority, ..Rule::default() });
        assert!(!overruling.bypasses(&sign_in));
        assert_eq!(overruling.priority(&search), priority);
    }
}

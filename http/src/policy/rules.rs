//! Settings for some of a site's URLs: its own rules first, and then those of its preset.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::time::Duration;

use http::HeaderName;

use super::glob::{self, Glob};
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
    /// A rule's `ttl` overrules a pattern of the preset only if the rule lies within that pattern. A
    /// wider rule, such as one for a whole folder, was not written with the sign-in page in mind.
    pub fn bypasses(&self, url: &Url) -> bool {
        let rule = self.rule(url);
        let overruling = rule.filter(|rule| rule.ttl.is_some());
        rule.is_some_and(|rule| rule.bypass)
            || self.preset.is_some_and(|preset| matches(&preset.bypass, url, overruling))
    }

    pub fn priority(&self, url: &Url) -> Option<RulePriority> {
        self.rule(url)
            .and_then(|rule| rule.priority)
            .or_else(|| matches(&self.preset?.low_priority, url, None).then_some(RulePriority::Low))
    }
}

fn matches(patterns: &Patterns, url: &Url, overruling: Option<&Rule>) -> bool {
    let any = |patterns: &[&str], text: Cow<'_, str>, own: Option<&Glob>| {
        let is_overruled = |pattern| own.is_some_and(|own| glob::matches(pattern, own.as_str()));
        patterns.iter().any(|pattern| glob::matches(pattern, &text) && !is_overruled(pattern))
    };
    let (path, query) = overruling.map_or((None, None), |it| (it.path.as_ref(), it.query.as_ref()));
    any(patterns.paths, url.path_as_read(), path)
        || url.query_as_read().any(|text| any(patterns.queries, text, query))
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
        assert_eq!(with(Rule { priority, ..Rule::default() }).priority(&search), priority);
        for (path, query, target, wanted) in [
            ("/*", None, "/wp-login.php", true),
            ("/blog/*", None, "/blog/wp-login.php", true),
            ("/wp-json/*", None, "/wp-json/wc/store/v1/cart", true),
            ("/cart/*", None, "/cart/?add-to-cart=1", true),
            ("/cart/*", None, "/cart/wheels", false),
            ("/wp-json/wc/store/v1/products*", None, "/wp-json/wc/store/v1/products", false),
            ("/", Some("wc-ajax=prices"), "/?wc-ajax=prices", false),
        ] {
            let (path, query) = (Some(Glob::new(path)), query.map(Glob::new));
            let settings = with(Rule { path, query, ttl, ..Rule::default() });
            assert_eq!(settings.bypasses(&url(target)), wanted, "{target}");
        }
    }
}

//! What costs a site's origin the most time, in the whole pool, and which line would save it.

use std::collections::BTreeMap;
use std::fmt;

use floodway_http::policy::cookies;
use floodway_http::policy::settings::CacheSettings;
use floodway_http::policy::url::Url;
use floodway_overlay::names::SiteName;
use serde::Serialize;

use super::PoolStats;

const MAX_CAUSES: usize = 8;
/// A name or a path with fewer requests may be private to one visitor, and is not shown.
const FEWEST_REQUESTS: u64 = 10;
const LEAST_SHARE: f64 = 0.01;
/// A smaller share is not worth an operator's attention.
const NOTABLE_SHARE: f64 = 0.1;

#[derive(Debug, Serialize)]
pub(crate) struct Uncached {
    detail: String,
    name: String,
    /// Of the origin's time in the last minute.
    share: f64,
    requests: u64,
    /// The same in words.
    cause: String,
    pub(crate) advice: Option<String>,
}

impl Uncached {
    /// The dearest first. `settings` is `None` if the site is not in this machine's pool file.
    pub(crate) fn of(
        site: &SiteName,
        settings: Option<&CacheSettings>,
        pool_stats: &PoolStats,
    ) -> Vec<Self> {
        let parts = pool_stats.values().filter_map(|stats| stats.sites.get(site));
        let total: f64 = parts.clone().map(|part| part.origin_seconds).sum();
        let mut sums = BTreeMap::<_, (f64, u64)>::new();
        let costs = parts.flat_map(|part| &part.costs);
        for cost in costs.clone() {
            let sum = sums.entry((&cost.detail, &cost.name)).or_default();
            *sum = (sum.0 + cost.seconds / total, sum.1.saturating_add(cost.requests));
        }
        let mut sums = Vec::from_iter(sums);
        sums.retain(|&(_, (share, requests))| share >= LEAST_SHARE && requests >= FEWEST_REQUESTS);
        sums.sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
        let is_issued =
            |name: &String| costs.clone().any(|cost| cost.is_issued && cost.name == *name);
        let describe =
            |((detail, name), (share, requests)): ((&String, &String), (f64, u64))| Self {
                cause: cause(detail, name),
                advice: settings
                    .filter(|_| !name.is_empty())
                    .and_then(|it| advice(detail, name, is_issued(name), it)),
                detail: detail.clone(),
                name: name.clone(),
                share: (share * 1000.0).round() / 1000.0,
                requests,
            };
        sums.into_iter().take(MAX_CAUSES).map(describe).collect()
    }

    pub(crate) fn is_notable(&self) -> bool {
        self.share >= NOTABLE_SHARE
    }
}

impl fmt::Display for Uncached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}% of its time on {}.", 100.0 * self.share, self.cause)
    }
}

fn cause(detail: &str, name: &str) -> String {
    let name =
        if name.is_empty() { "(no name that can be shown)".into() } else { format!("`{name}`") };
    match detail {
        "cookie" => format!("visitors with the cookie {name}"),
        "set-cookie" => format!("pages that set the cookie {name}"),
        "query" => format!("new values of the parameter {name}"),
        "variants" => format!("pages that vary on {name}"),
        "miss" => format!("first requests for {name}"),
        "expired" => format!("renewing the copies of {name}"),
        "method" => format!("forms and other changes at {name}"),
        "rule" => format!("{name}, which bypasses the cache"),
        "private" | "no-store" | "no-cache" => {
            format!("{name}, whose headers forbid a copy (`{detail}`)")
        }
        _ => format!("{name}, which is uncached as `{detail}`"),
    }
}

/// No advice gives a session's cookie to the cache, since that would break signing in.
fn advice(detail: &str, name: &str, is_issued: bool, settings: &CacheSettings) -> Option<String> {
    // Only the first rule that matches applies.
    let place =
        if settings.rules.is_empty() { "" } else { ", last or within a rule that matches already" };
    let rule = |rule: String| format!("add `{{{rule}}}` to `cache.rules`{place}");
    let ignore = format!("`ignore_cookies: [$default, \"{name}\"]`");
    Some(match detail {
        "cookie" | "set-cookie" if settings.names_its_cookies() => return None,
        "cookie" | "set-cookie" if cookies::looks_like_a_session(name) || is_issued && detail == "cookie" => {
            "It may be a session. If the site runs WordPress, MediaWiki or Django, set `app`. Otherwise \
             list the cookies that sign people in under `cache.personal_cookies`."
                .into()
        }
        "cookie" => format!("If it changes no page, add {ignore} to `cache`."),
        "set-cookie" => {
            format!(
                "If it is no session, and no form needs it, add `personal_cookies: [\"*\"]` and {ignore} to `cache`."
            )
        }
        "query" => {
            let example = Url::parse(&format!("http://site/?{name}=1"))?;
            settings.priority(&example).is_none().then_some(())?;
            format!(
                "If it changes no page, add `ignore_query: [$default, \"{name}\"]` to `cache`. If it is a search, {}.",
                rule(format!("query: \"{name}=*\", priority: low"))
            )
        }
        "variants" => {
            let rule = rule(format!("path: \"/*\", ignore_vary: [\"{name}\"]"));
            format!("If they are the same for all, {rule}.")
        }
        "private" | "no-store" | "no-cache" => {
            // A rule is compared with the path without its escapes.
            let path = Url::parse(&format!("http://site{name}"))?.path_as_read().into_owned();
            let rule = rule(format!("path: {}, ttl: 10s", serde_json::Value::from(path)));
            format!("If that is the same for all anonymous visitors, {rule}.")
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use floodway_http::policy::presets;

    use super::*;

    #[test]
    fn the_nodes_costs_are_added_up_and_what_few_asked_for_is_left_out() {
        let cost = |detail, name, seconds, requests| json!({"detail": detail, "name": name, "seconds": seconds, "requests": requests});
        let pool_stats = json!({
            "a": {"sites": {"site": {"origin_seconds": 6, "costs": [
                cost("miss", "/s3cret", 3, 2), cost("cookie", "banner", 2, 6), cost("query", "ref", 1, 50),
            ]}}},
            "b": {"sites": {"site": {"origin_seconds": 4, "costs": [cost("cookie", "banner", 4, 6)]}}},
            "older": {"sites": {"site": {}}},
        });
        let causes = Uncached::of(&"site".parse().unwrap(), None, &from_value(pool_stats).unwrap());
        assert_eq!(
            Vec::from_iter(causes.iter().map(ToString::to_string)),
            [
                "60% of its time on visitors with the cookie `banner`.",
                "10% of its time on new values of the parameter `ref`."
            ]
        );
    }

    #[test]
    fn no_advice_ignores_a_session_or_repeats_what_the_preset_does() {
        let (plain, wordpress) =
            (CacheSettings::default(), CacheSettings::of_app(&presets::WORDPRESS));
        assert!(!advice("cookie", "PHPSESSID", false, &plain).unwrap().contains("ignore_cookies"));
        assert!(!advice("cookie", "CAKEPHP", true, &plain).unwrap().contains("ignore_cookies"));
        assert_eq!(advice("cookie", "comment_author_1", true, &wordpress), None);
        assert_eq!(advice("query", "s", false, &wordpress), None);
        assert!(
            advice("private", "/%E9%98%B2/*", false, &plain).unwrap().contains("path: \"/防/*\"")
        );
    }
}

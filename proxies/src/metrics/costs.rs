//! What has cost a site's origin the most time in the last minute, for its operator to see.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_http::policy::url::Url;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The counts are of the present pane and the one before.
const PANE: Duration = Duration::from_secs(30);
/// When a pane has this many causes, the cheaper half is forgotten.
const MAX_CAUSES: usize = 256;
const MAX_NAME: usize = 64;
/// How many parameters are remembered with their value, each as a keyed hash.
const MAX_VALUES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Costs {
    panes: Mutex<Panes>,
    values: Mutex<LruCache<u64, ()>>,
    hasher: RandomState,
}

/// The time that the origin took for one cause.
#[derive(Debug, PartialEq, Eq)]
pub struct Cost {
    /// As in `Cache-Status`, or `miss`, `query` or `expired` for a fill.
    pub detail: &'static str,
    /// Of a cookie, a parameter or a header field, or else a path pattern.
    pub name: String,
    pub time: Duration,
    pub requests: u64,
    /// The origin has been seen to set a cookie of this name.
    pub is_issued: bool,
}

struct Panes {
    began: Instant,
    /// The present one first.
    panes: [Pane; 2],
}

#[derive(Default)]
struct Pane {
    total: Duration,
    causes: HashMap<(&'static str, String), (Duration, u64)>,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            panes: Mutex::new(Panes { began: Instant::now(), panes: Default::default() }),
            values: Mutex::new(LruCache::sparse(MAX_VALUES)),
            hasher: RandomState::new(),
        }
    }
}

impl Costs {
    /// Shares one request's `time` out among the `names`.
    pub(crate) fn count(&self, detail: &'static str, names: &[&str], time: Duration) {
        let mut panes = self.panes.lock();
        let pane = &mut panes.advance()[0];
        pane.total += time;
        for name in names {
            if pane.causes.len() >= MAX_CAUSES {
                let mut causes = Vec::from_iter(pane.causes.drain());
                causes.sort_by_key(|&(_, cost)| Reverse(cost));
                pane.causes.extend(causes.into_iter().take(MAX_CAUSES / 2));
            }
            let (sum, requests) = pane.causes.entry((detail, printable(name).into())).or_default();
            *sum += time / names.len() as u32;
            *requests += 1;
        }
    }

    /// The names of the URL's parameters whose value has not been seen lately. These make it new.
    pub(crate) fn new_parameters<'a>(&self, url: &'a Url) -> Vec<&'a str> {
        let mut values = self.values.lock();
        let parameters = url.query().into_iter().flat_map(|query| query.split('&'));
        let new = parameters.filter(|it| values.put(self.hasher.hash_one(it), ()).is_none());
        // A parameter with no `=` is all value.
        new.map(|parameter| parameter.split_once('=').unwrap_or_default().0).collect()
    }

    /// Returns the time of all requests, and the `limit` dearest causes.
    pub(crate) fn top(
        &self,
        limit: usize,
        is_issued: impl Fn(&str) -> bool,
    ) -> (Duration, Vec<Cost>) {
        let mut panes = self.panes.lock();
        let [present, before] = panes.advance();
        let mut causes = before.causes.clone();
        for (cause, (time, requests)) in &present.causes {
            let sum = causes.entry(cause.clone()).or_default();
            *sum = (sum.0 + *time, sum.1 + requests);
        }
        let cost = |((detail, name), (time, requests)): ((_, String), _)| Cost {
            is_issued: is_issued(&name),
            detail,
            name,
            time,
            requests,
        };
        let mut top = Vec::from_iter(causes.into_iter().map(cost));
        top.sort_by_key(|cost| Reverse(cost.time));
        top.truncate(limit);
        (present.total + before.total, top)
    }
}

impl Panes {
    fn advance(&mut self) -> &mut [Pane; 2] {
        let elapsed = self.began.elapsed();
        if elapsed >= PANE {
            let last = std::mem::take(&mut self.panes[0]);
            self.panes[1] = if elapsed < 2 * PANE { last } else { Pane::default() };
            self.began += PANE * (elapsed.as_secs() / PANE.as_secs()) as u32;
        }
        &mut self.panes
    }
}

/// Strangers choose these names, and an operator may paste one into the pool file. So a name that is
/// long or has odd characters counts as no name.
fn printable(name: &str) -> &str {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./%~:".contains(&byte);
    let stem = name.strip_suffix("/*").unwrap_or(name);
    if name.len() <= MAX_NAME && stem.bytes().all(is_plain) { name } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn a_dear_cause_outlasts_a_flood_of_names_but_not_a_minute() {
        let costs = Costs::default();
        for n in 0..10_000 {
            costs.count("cookie", &["banner", &format!("id{n}")], 2 * SECOND);
            tokio::time::advance(PANE / 6000).await;
        }
        let (total, all) = costs.top(usize::MAX, |_| false);
        let banner = Cost {
            detail: "cookie",
            name: "banner".into(),
            time: total / 2,
            requests: 10_000,
            is_issued: false,
        };
        assert_eq!((total, &all[0]), (20_000 * SECOND, &banner));
        assert!(all.len() <= 2 * MAX_CAUSES);
        tokio::time::advance(2 * PANE).await;
        assert_eq!(costs.top(1, |_| false), (Duration::ZERO, Vec::new()));
    }

    #[test]
    fn only_the_parameter_whose_value_changes_is_blamed_and_no_value_is_kept() {
        let costs = Costs::default();
        let blamed = |query: &str| {
            costs.new_parameters(&Url::parse(&format!("http://a/?{query}")).unwrap()).join(" ")
        };
        assert_eq!(["p=1&ref=a", "p=1&ref=b", "secret"].map(blamed), ["p ref", "ref", ""]);
        assert_eq!(
            ["a`b", "*", "/news/*", &"x".repeat(65)].map(printable),
            ["", "", "/news/*", ""]
        );
    }
}

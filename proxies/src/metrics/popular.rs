//! What a site's visitors have asked for most in the last minute, for its operator to see.

use std::borrow::Cow;
use std::time::Duration;

use floodway_overlay::divert::HotSet;
use floodway_overlay::time::Time;
use parking_lot::Mutex;
use tokio::time::Instant;

/// [`HotSet`] counts up to a fifth further back than its window, which makes a minute.
const WINDOW: Duration = Duration::from_secs(50);

/// Bytes of a URL that are kept, which bounds the memory of the counters.
const MAX_TARGET: usize = 200;

/// Counts in bounded memory, so a count may be a little low when URLs are many.
pub struct PopularUrls {
    started: Instant,
    /// Indexed by `is_bypassed`.
    counts: [Mutex<HotSet<String>>; 2],
}

#[derive(Debug, PartialEq, Eq)]
pub struct UrlCount {
    pub target: String,
    /// No copy could answer it.
    pub is_bypassed: bool,
    pub requests: u64,
}

impl Default for PopularUrls {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            counts: [(); 2].map(|()| Mutex::new(HotSet::new(WINDOW, 0))),
        }
    }
}

impl PopularUrls {
    /// A request that bypasses the cache is counted without its query, which may hold a secret.
    pub fn count(&self, target: &str, is_bypassed: bool, weight: u32) {
        if weight == 0 {
            return;
        }
        let target =
            target.split_once('?').filter(|_| is_bypassed).map_or(target, |(path, _)| path);
        let (now, target) = (self.now(), shortened(target));
        self.counts[usize::from(is_bypassed)].lock().count(now, &*target, weight);
    }

    /// Returns the `limit` most requested URLs, the most requested first.
    pub fn top(&self, limit: usize) -> Vec<UrlCount> {
        let mut top = Vec::new();
        for (counts, is_bypassed) in self.counts.iter().zip([false, true]) {
            top.extend(counts.lock().counts(self.now()).take(limit).map(|(target, requests)| {
                UrlCount { target: target.clone(), is_bypassed, requests }
            }));
        }
        top.sort_by_key(|url| std::cmp::Reverse(url.requests));
        top.truncate(limit);
        top
    }

    fn now(&self) -> Time {
        Time::START + self.started.elapsed()
    }
}

/// Cuts out the middle, since long URLs often differ only at the end.
fn shortened(target: &str) -> Cow<'_, str> {
    if target.len() <= MAX_TARGET {
        return target.into();
    }
    let start = &target[..target.floor_char_boundary(MAX_TARGET / 2)];
    let end = &target[target.ceil_char_boundary(target.len() - MAX_TARGET / 2)..];
    [start, "…", end].concat().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_last_minutes_top_urls_are_kept_short_and_without_secrets() {
        let (popular, long) = (PopularUrls::default(), format!("/{}1", "é".repeat(4000)));
        let short = format!("/{0}…{0}1", "é".repeat(49));
        (0..4).for_each(|n| popular.count(&format!("/reset?token={n}"), true, 1));
        (0..3).for_each(|_| popular.count("/news?page=2", false, 1));
        (0..2).for_each(|_| popular.count(&long, false, 1));
        popular.count(&long.replace('1', "2"), false, 1);

        let top = popular.top(3);
        let top: Vec<_> = top.iter().map(|it| (&*it.target, it.is_bypassed, it.requests)).collect();
        assert_eq!(top, [("/reset", true, 4), ("/news?page=2", false, 3), (&*short, false, 2)]);
        tokio::time::advance(Duration::from_mins(1)).await;
        assert_eq!(popular.top(3), []);
    }
}

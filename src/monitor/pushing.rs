//! Gets copies to the proxies ahead of their visitors.
//!
//! On diverting, those are the hottest objects. In calm times they are the front page and the
//! usual objects, to be served stale should the site drown before anything can be fetched.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::{Event, SiteName, Wanted};
use floodway_proxies::{SiteSettings, Watcher};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tracing::info;

use super::{Post, Tally};
use crate::config::Site;
use crate::node::{Events, Pool};

/// How often the front page is renewed, and what has become usual is added.
const ROUND: Duration = Duration::from_mins(1);

/// How often the rest is renewed, unless `cache.stale` would run out first.
const RENEWAL: Duration = Duration::from_mins(5);

/// Nothing larger is kept on the chance that it may be needed. `floodway warm` is for that.
pub(super) const LARGEST_KEPT: u64 = 8 << 20;

pub(super) struct Pusher {
    site: SiteName,
    /// The most that are kept, besides the front page.
    objects: usize,
    front_pages: Vec<Wanted>,
    renewal: Duration,
    /// The usual objects, and when each was last pushed.
    kept: HashMap<Wanted, Instant>,
    /// What the crowd wanted when the site was diverted, until it is released.
    hot: Vec<Wanted>,
}

impl Pusher {
    pub(super) fn new(site: &Site, settings: &SiteSettings) -> Self {
        let objects = site.monitor.as_ref().map_or(0, |monitor| monitor.rules.push.objects);
        let schemes: &[_] = if site.https { &["https", "http"] } else { &["http"] };
        let names = std::iter::once(&settings.name).chain(&site.aliases).filter(|_| objects > 0);
        let urls = names.flat_map(|name| schemes.iter().map(move |s| format!("{s}://{name}/")));
        Self {
            site: settings.name.clone(),
            objects,
            front_pages: urls.map(|url| Wanted { url, coding: Wanted::EVERY_CODING }).collect(),
            renewal: RENEWAL.min(settings.cache.stale / 2),
            kept: HashMap::new(),
            hot: Vec::new(),
        }
    }

    pub(super) async fn run(
        mut self,
        pool: Pool,
        mut events: Events,
        post: Post,
        tally: Arc<Tally>,
    ) {
        let mut rounds = interval(ROUND);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        tally.set_diverted(pool.state(&self.site).is_diverted());
        loop {
            tokio::select! {
                biased;
                event = events.next() => match event {
                    Some(Event::Up(node)) => pool.push_to(&node, &self.everything()),
                    Some(_) => {}
                    None => return,
                },
                now = rounds.tick(), if !tally.is_diverted() => {
                    let is_worth_it = |wanted: &Wanted| {
                        post.shield().is_none_or(|it| it.has_copy_within(&wanted.url, LARGEST_KEPT))
                    };
                    pool.push(&self.round(now, tally.usual().into_iter().filter(is_worth_it)));
                }
            }
            if tally.set_diverted(pool.state(&self.site).is_diverted()) {
                self.hot.clear();
                if tally.is_diverted() {
                    self.push_hottest(&pool, &post, &tally);
                }
            }
        }
    }

    fn push_hottest(&mut self, pool: &Pool, post: &Post, tally: &Tally) {
        self.hot = tally.hottest();
        self.hot.retain(|wanted| !post.shield().is_some_and(|it| it.is_unshareable(&wanted.url)));
        if !self.hot.is_empty() {
            info!("{}: pushing {} hot objects to the proxies", self.site, self.hot.len());
            pool.push(&self.hot);
        }
    }

    /// What is due in a calm round.
    fn round(&mut self, now: Instant, usual: impl Iterator<Item = Wanted>) -> Vec<Wanted> {
        let (before, mut due) = (std::mem::take(&mut self.kept), self.front_pages.clone());
        for wanted in usual.take(self.objects) {
            let pushed = before.get(&wanted).copied().filter(|&pushed| now - pushed < self.renewal);
            due.extend(pushed.is_none().then(|| wanted.clone()));
            self.kept.insert(wanted, pushed.unwrap_or(now));
        }
        due
    }

    /// What a proxy that has just come up should have.
    fn everything(&self) -> Vec<Wanted> {
        self.hot.iter().chain(&self.front_pages).chain(self.kept.keys()).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_front_page_is_renewed_every_round_and_the_usual_objects_every_fifth() {
        let wanted = |url: &str| Wanted { url: url.into(), coding: 0 };
        let mut pusher = Pusher {
            site: "a".parse().unwrap(),
            objects: 2,
            front_pages: vec![wanted("/")],
            renewal: RENEWAL,
            kept: HashMap::new(),
            hot: Vec::new(),
        };
        let start = Instant::now();
        let mut round = |number: u32, usual: &str| {
            let due = pusher.round(start + ROUND * number, usual.split(' ').map(wanted));
            due.into_iter().map(|wanted| wanted.url).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(round(0, "css"), "/ css");
        assert_eq!(round(1, "logo css third"), "/ logo");
        assert_eq!(round(4, "css logo"), "/");
        assert_eq!(round(5, "css logo"), "/ css");
        assert_eq!(round(6, "css map"), "/ map");
        assert_eq!(pusher.everything().len(), 3);
    }
}

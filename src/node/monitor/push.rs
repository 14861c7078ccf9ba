//! Gets copies to the proxies ahead of their visitors.
//!
//! On diverting, those are the hottest objects. In calm times they are the front page and the
//! usual objects, which can be served stale if the origin fails as soon as a crowd arrives.

use std::collections::HashMap;
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_overlay::names::{ObjectId, ObjectRef, SiteName};
use floodway_proxies::settings::SiteSettings;
use floodway_proxies::site::SiteMonitor;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tracing::info;

use super::{Counters, Mode};
use crate::config::Site;
use crate::node::pool::Pool;
use crate::probe;

/// How often the front page is renewed, and what has become usual is added.
const ROUND: Duration = Duration::from_mins(1);

/// How often the rest is renewed, unless `cache.stale` would run out first.
const RENEWAL: Duration = Duration::from_mins(5);

/// Larger objects are not pushed in calm times. `floodway warm` is for those.
pub(super) const LARGEST_KEPT: u64 = 8 << 20;

/// An object whose size the origin does not tell in this time waits for the next round.
const SIZING_TIME: Duration = Duration::from_secs(5);

pub(super) struct Pusher {
    site: SiteName,
    origin: Origin,
    /// The most objects that are pushed in calm times, besides the front page.
    objects: usize,
    front_pages: Vec<ObjectRef>,
    renewal: Duration,
}

/// What has been pushed. A proxy that comes up later gets it too.
#[derive(Default)]
pub(super) struct Pushed {
    /// The usual objects, and when each was last pushed.
    kept: HashMap<ObjectRef, Instant>,
    /// What the crowd wanted when the site was diverted, until it returns to direct.
    pub(super) hot: Vec<ObjectRef>,
}

impl Pusher {
    /// `None` for a site with no origin, since every proxy has all of it.
    pub(super) fn new(site: &Site, settings: &SiteSettings) -> Option<Self> {
        let objects = site.monitor.as_ref().map_or(0, |monitor| monitor.rules.push.objects);
        let schemes: &[_] = if site.https { &["https", "http"] } else { &["http"] };
        let names = std::iter::once(&settings.name).chain(&site.aliases).filter(|_| objects > 0);
        let urls = names.flat_map(|name| schemes.iter().map(move |s| format!("{s}://{name}/")));
        Some(Self {
            site: settings.name.clone(),
            origin: settings.origin.clone()?,
            objects,
            front_pages: urls
                .map(|url| ObjectRef { url, coding: ObjectRef::EVERY_CODING })
                .collect(),
            renewal: RENEWAL.min(settings.cache.stale / 2),
        })
    }

    /// Pushes if the site has just been diverted.
    pub(super) fn follow_state(&self, pool: &Pool, mode: &Mode, counters: &Counters) {
        let is_diverted = pool.snapshot().is_diverted(&self.site);
        if counters.set_diverted(is_diverted) {
            let hot = if is_diverted { self.push_hottest(pool, mode, counters) } else { vec![] };
            counters.pushed.lock().hot = hot;
        }
    }

    fn push_hottest(&self, pool: &Pool, mode: &Mode, counters: &Counters) -> Vec<ObjectRef> {
        let mut hot = counters.hottest();
        hot.retain(|object| {
            !mode.shield().is_some_and(|it| it.fills.is_unshareable(ObjectId::of(&object.url)))
        });
        if !hot.is_empty() {
            info!("{}: pushing {} hot objects to the proxies", self.site, hot.len());
            push(pool, hot.clone());
        }
        hot
    }

    pub(super) fn everything(&self, counters: &Counters) -> Vec<ObjectRef> {
        let Pushed { kept, hot } = &*counters.pushed.lock();
        hot.iter().chain(&self.front_pages).chain(kept.keys()).cloned().collect()
    }

    pub(super) async fn make_rounds(&self, pool: &Pool, mode: &Mode, counters: &Counters) {
        let mut rounds = interval(ROUND);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let now = rounds.tick().await;
            if !counters.is_diverted() {
                push(pool, self.front_pages.clone());
                let usual = self.worth_keeping(mode, counters).await;
                let due = counters.pushed.lock().keep(now, usual, self.renewal);
                push(pool, due);
            }
        }
    }

    /// A log cannot tell that an object is small: a 304 or a cancelled download shows few bytes.
    async fn worth_keeping(&self, mode: &Mode, counters: &Counters) -> Vec<ObjectRef> {
        let usual = counters.usual().into_iter();
        if let Some(shield) = mode.shield() {
            let small = usual.filter(|object| {
                shield.cache.has_copy_within(ObjectId::of(&object.url), LARGEST_KEPT)
            });
            return small.take(self.objects).collect();
        }
        let mut small = Vec::new();
        for object in usual.take(self.objects) {
            let is_known = counters.pushed.lock().kept.contains_key(&object);
            if is_known || !counters.is_diverted() && self.is_small(&object).await {
                small.push(object);
            }
        }
        small
    }

    async fn is_small(&self, object: &ObjectRef) -> bool {
        let asked = probe::is_longer(&self.origin, &object.url, LARGEST_KEPT);
        timeout(SIZING_TIME, asked).await == Ok(Some(false))
    }
}

pub(super) fn push(pool: &Pool, objects: Vec<ObjectRef>) {
    if !objects.is_empty() {
        pool.tell(move |driver, _| driver.member.push(&objects));
    }
}

impl Pushed {
    /// Keeps `usual` in place of what was kept, and returns those of them that need a push.
    fn keep(&mut self, now: Instant, usual: Vec<ObjectRef>, renewal: Duration) -> Vec<ObjectRef> {
        let (before, mut due) = (std::mem::take(&mut self.kept), Vec::new());
        for object in usual {
            let pushed = before.get(&object).copied().filter(|&pushed| now - pushed < renewal);
            due.extend(pushed.is_none().then(|| object.clone()));
            self.kept.insert(object, pushed.unwrap_or(now));
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usual_object_is_pushed_when_it_is_new_and_in_every_fifth_round() {
        let (mut pushed, start) = (Pushed::default(), Instant::now());
        let mut round = |number: u32, usual: &str| {
            let usual = usual.split(' ').map(|url| ObjectRef { url: url.into(), coding: 0 });
            let due = pushed.keep(start + ROUND * number, usual.collect(), RENEWAL);
            due.into_iter().map(|object| object.url).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(round(0, "css"), "css");
        assert_eq!(round(1, "logo css"), "logo");
        assert_eq!(round(4, "css logo"), "");
        assert_eq!(round(5, "css logo"), "css");
        assert_eq!(round(6, "css map"), "map");
        assert_eq!(pushed.kept.len(), 2);
    }
}

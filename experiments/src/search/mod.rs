//! `search`: the daemon's way to find, copy and evict objects, against its alternatives.
//!
//! `pool` simulates proxies, each with a `cache`, that serve one `site`. `tally` counts the results,
//! and `report` makes the table and the charts.

mod cache;
mod pool;
mod report;
mod site;
mod tally;
#[cfg(test)]
mod tests;

use std::time::Duration;

use floodway_overlay::roster::SearchScope;
use floodway_overlay::time::Time;

use self::cache::Eviction;
use self::pool::{RATE, Run};
use self::site::Site;
use crate::findings::Findings;
use crate::sweep::sweep;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Design {
    reach: Reach,
    /// Whether a miss goes by hints while its search runs. If not, it waits for the search.
    uses_hints: bool,
    /// Whether a proxy asks the object's home after a search finds nothing. If not, it asks the origin.
    home_step: bool,
    replication: Replication,
    eviction: Eviction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reach {
    None,
    Scoped,
    Flooding,
}

/// Who keeps a copy that a search has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Replication {
    /// The asker.
    Owner,
    /// The asker, and each proxy that passed the query on towards the holder.
    Path,
    /// The asker, and as many others as with `Path`, drawn from all proxies that got the query.
    Random,
}

/// The daemon with its default settings.
const DAEMON: Design = Design {
    reach: Reach::Scoped,
    uses_hints: true,
    home_step: true,
    replication: Replication::Owner,
    eviction: Eviction::Lru,
};

/// Each miss waits for its search.
const WAITING: Design = Design { uses_hints: false, ..DAEMON };

const DESIGNS: [Design; 11] = [
    Design { reach: Reach::Flooding, ..WAITING },
    Design { reach: Reach::Flooding, home_step: false, ..WAITING },
    DAEMON,
    WAITING,
    Design { home_step: false, ..WAITING },
    Design { reach: Reach::None, ..DAEMON },
    Design { reach: Reach::None, home_step: false, ..DAEMON },
    Design { replication: Replication::Path, ..WAITING },
    Design { replication: Replication::Random, ..WAITING },
    Design { eviction: Eviction::Lfu, ..DAEMON },
    Design { eviction: Eviction::Fifo, ..DAEMON },
];

/// In a larger pool, a flood takes so long to simulate that a tenth as many requests are counted.
const LARGEST_FULL_FLOOD: usize = 100;

struct Setting {
    pools: [usize; 3],
    objects: usize,
    /// Objects that a proxy can hold.
    capacity: usize,
    warm_up: Duration,
    requests: u32,
}

const SETTING: Setting = Setting {
    pools: [10, 100, 1000],
    objects: 20_000,
    capacity: 100,
    warm_up: Duration::from_secs(20),
    requests: 50_000,
};

pub fn run(seed: u64) -> Findings {
    SETTING.compare(seed)
}

impl Setting {
    fn compare(&self, seed: u64) -> Findings {
        let sites = self.pools.map(|proxies| Site::new(self.objects, proxies));
        let plans = |design| sites.iter().map(move |site| self.plan(site, design));
        let runs: Vec<_> = DESIGNS.into_iter().flat_map(plans).collect();
        report::findings(&sweep(&runs, |run| report::CaseResult {
            design: run.design,
            proxies: run.site.proxies.len(),
            tally: run.simulate(seed),
        }))
    }

    fn plan<'a>(&self, site: &'a Site, design: Design) -> Run<'a> {
        let proxies = site.proxies.len();
        let limits_floods = design.reach == Reach::Flooding && proxies > LARGEST_FULL_FLOOD;
        let requests = if limits_floods { self.requests / 10 } else { self.requests };
        let span = Duration::from_secs_f64(f64::from(requests) / (RATE * proxies as f64));
        let warm = Time::START + self.warm_up;
        Run { site, design, capacity: self.capacity, counted: warm..warm + span, limits_floods }
    }
}

impl Reach {
    fn scope(self) -> SearchScope {
        match self {
            Self::None => SearchScope { hops: 0, ..SearchScope::default() },
            Self::Scoped => SearchScope::default(),
            Self::Flooding => SearchScope { fanout: usize::MAX, ..SearchScope::default() },
        }
    }
}

//! When each visitor arrives, and for which page. Both runs get the same schedule.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cli::demo::site::{self, HOT_PAGES, Page};

const SEED: u64 = 1;
const CALM: f64 = 10.0;
/// Requests a second at the height of the crowd.
pub(crate) const PEAK: f64 = 800.0;
/// The crowd's shape: the rate runs in straight lines between these (second, rate) corners.
const SHAPE: [(f64, f64); 6] =
    [(0.0, CALM), (2.0, CALM), (3.0, PEAK), (9.0, PEAK), (10.0, CALM), (11.0, CALM)];
const HOT_SHARE: f64 = 0.9;
/// How many resolvers the visitors are spread over.
pub(crate) const RESOLVERS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PlannedVisit {
    pub(crate) at: Duration,
    pub(crate) page: &'static Page,
    pub(crate) resolver: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Schedule(pub(crate) Vec<PlannedVisit>);

impl Schedule {
    /// A Poisson process at the peak rate, thinned to the crowd's shape.
    pub(crate) fn flash_crowd() -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(SEED);
        let (mut visits, mut second) = (Vec::new(), 0.0);
        while let Some(rate) = rate_at(second) {
            if random.random_bool(rate / PEAK) {
                visits.push(PlannedVisit {
                    at: Duration::from_secs_f64(second),
                    page: choose_page(&mut random),
                    resolver: random.random_range(0..RESOLVERS),
                });
            }
            second -= (1.0 - random.random::<f64>()).ln() / PEAK;
        }
        Self(visits)
    }

    pub(crate) fn requests(&self) -> usize {
        self.0.len()
    }

    /// When the last visitor arrives.
    pub(crate) fn end(&self) -> Duration {
        self.0.last().map_or(Duration::ZERO, |planned| planned.at)
    }

    /// When half of the visitors have arrived.
    pub(crate) fn middle(&self) -> Duration {
        self.0.get(self.0.len() / 2).map_or(Duration::ZERO, |planned| planned.at)
    }
}

/// `None` once the crowd is over.
fn rate_at(second: f64) -> Option<f64> {
    let &[(start, from), (end, to)] = SHAPE.array_windows().find(|[_, (end, _)]| second < *end)?;
    Some(from + (to - from) * (second - start) / (end - start))
}

fn choose_page(random: &mut ChaCha8Rng) -> &'static Page {
    let (hot, tail) = site::pages().split_at(HOT_PAGES);
    let pages = if random.random_bool(HOT_SHARE) { hot } else { tail };
    &pages[random.random_range(0..pages.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crowd_is_the_same_every_time() {
        assert!(Schedule::flash_crowd() == Schedule::flash_crowd());
    }

    #[test]
    fn the_crowd_rises_out_of_calm_and_falls_back() {
        let Schedule(visits) = Schedule::flash_crowd();
        let during = |second| visits.iter().filter(|one| one.at.as_secs() == second).count();
        assert!(visits.is_sorted_by_key(|planned| planned.at));
        assert!(visits.len() >= 5000);
        assert!(during(0) < 25 && during(10) < 25);
        assert!((3..9).map(during).all(|count| (700..900).contains(&count)));
    }

    #[test]
    fn hot_pages_draw_most_of_the_crowd_and_every_other_page_some() {
        let Schedule(visits) = Schedule::flash_crowd();
        let visitors = |page: &Page| visits.iter().filter(|one| one.page.path == page.path).count();
        let (hot, tail) = site::pages().split_at(HOT_PAGES);
        assert!(hot.iter().map(visitors).all(|count| count > 1000));
        assert!(tail.iter().map(visitors).all(|count| (1..50).contains(&count)));
    }
}

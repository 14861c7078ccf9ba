//! `peers`: how much of a crowd the visitors' own machines take off a site, in MashCache's setting.
//!
//! `crowd` simulates the peers, and `links` is the network between them.

mod crowd;
mod links;

use std::time::Duration;

use self::crowd::{Crowd, Tally};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::statistics::percentile_ms;
use crate::sweep::sweep;
use crate::table::Table;

const COLUMNS: &str = "case,peers,requests,offload_percent,site_per_s,under_10s_percent,\
                       age_s_p95,fetch_s_mean,fetch_s_p95";

#[derive(Clone, Copy)]
struct Setting {
    peers: usize,
    /// Requests a second, from all peers together.
    rate: f64,
    time: Duration,
    bytes: u64,
    /// A peer's mean stay. A peer leaves without notice, and a new peer replaces it.
    stay: Option<Duration>,
    /// The site answers a refresh with 304, and not with a new body.
    is_unchanged: bool,
    /// The peers ask once each, in turn, and not at random.
    is_once_each: bool,
}

const THESIS: Setting = Setting {
    peers: 2500,
    rate: 20.0,
    time: Duration::from_mins(10),
    bytes: 1_000_000,
    stay: None,
    is_unchanged: false,
    is_once_each: false,
};

const CASES: [(&str, Setting); 5] = [
    ("steady", THESIS),
    ("1 h stays", Setting { stay: Some(Duration::from_hours(1)), ..THESIS }),
    ("10 min stays", Setting { stay: Some(Duration::from_mins(10)), ..THESIS }),
    ("unchanged", Setting { is_unchanged: true, ..THESIS }),
    (
        "early paper",
        Setting {
            peers: 10_000,
            rate: 200.0,
            time: Duration::from_secs(50),
            bytes: 100_000,
            is_once_each: true,
            ..THESIS
        },
    ),
];

impl Tally {
    fn offload_percent(&self) -> f64 {
        100.0 * (1.0 - self.site_requests as f64 / self.fetch_times.len() as f64)
    }

    fn under_10s_percent(&self) -> f64 {
        100.0 * self.ages.iter().filter(|age| age.as_secs() < 10).count() as f64
            / self.ages.len() as f64
    }

    fn mean_fetch_s(&self) -> f64 {
        self.fetch_times.iter().sum::<Duration>().as_secs_f64() / self.fetch_times.len() as f64
    }
}

pub fn run(seed: u64) -> Findings {
    let results = sweep(&CASES, |&(_, setting)| Crowd::run(setting, seed));
    let mut table = Table::new(COLUMNS);
    for ((name, setting), tally) in CASES.iter().zip(&results) {
        table.row(&[
            name,
            &setting.peers,
            &tally.fetch_times.len(),
            &format!("{:.2}", tally.offload_percent()),
            &format!("{:.3}", tally.site_requests as f64 / setting.time.as_secs_f64()),
            &format!("{:.1}", tally.under_10s_percent()),
            &format!("{:.1}", percentile_ms(&tally.ages, 95) / 1e3),
            &format!("{:.2}", tally.mean_fetch_s()),
            &format!("{:.2}", percentile_ms(&tally.fetch_times, 95) / 1e3),
        ]);
    }
    let panel = |title: &str, spans: fn(&Tally) -> &[Duration]| {
        let curve = |((name, _), tally): (&(_, _), _)| {
            Series::new(name, (1..100).map(|it| (percentile_ms(spans(tally), it) / 1e3, it as f64)))
        };
        let (x, y) = (Axis::linear("Seconds"), Axis::linear("Requests at or under it (%)"));
        Panel { title: title.into(), x, y, series: CASES.iter().zip(&results).map(curve).collect() }
    };
    let panels =
        vec![panel("Time to fetch", |it| &it.fetch_times), panel("Age on arrival", |it| &it.ages)];
    let rows = vec![Row { title: String::new(), panels }];
    Findings { table, figure: Figure { title: "A crowd that shares one cache".into(), rows } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_crowd_costs_the_site_about_one_request_for_each_minor_expiry() {
        for stay in [None, Some(Duration::from_mins(10))] {
            let tally = Crowd::run(
                Setting { peers: 100, rate: 10.0, time: Duration::from_mins(1), stay, ..THESIS },
                1,
            );
            assert!((10..=16).contains(&tally.site_requests), "{}", tally.site_requests);
            assert!(tally.fetch_times.len() > 500 && tally.under_10s_percent() > 90.0);
        }
    }
}

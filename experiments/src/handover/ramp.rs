//! `ramp`: Ito's experiment 2. The crowd grows sixfold while eight proxies are busy.

use std::time::Duration;

use super::demand::{CROWD, Demand};
use super::pool::{Setting, simulate};
use super::tally::{Tally, mean};
use super::{FOREIGN_RATES, POLICIES, seeds};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::sweep::sweep;
use crate::table::Table;

const SECONDS: u64 = 120;
const BUSY: usize = 8;
const OVERHEAD: Duration = Duration::from_millis(5);

/// 10 requests a second, rising to 60 between 65 s and 75 s.
fn crowd(second: f64) -> f64 {
    10.0 + (CROWD - 10.0) * ((second - 65.0) / 10.0).clamp(0.0, 1.0)
}

pub fn run(seed: u64) -> Findings {
    compare(seed, SECONDS)
}

fn compare(seed: u64, seconds: u64) -> Findings {
    let mut table =
        Table::new("policy,foreign_per_s,second,crowd_per_s,responses_per_s,crowd_responses_per_s");
    let middle = |second: u64| second as f64 + 0.5;
    let mut rows = Vec::new();
    for foreign in FOREIGN_RATES {
        let demand = Demand { crowd, busy: BUSY, foreign };
        let runs = sweep(&POLICIES, |&(_, policy)| -> Vec<Tally> {
            let setting = Setting { policy, demand, overhead: OVERHEAD };
            seeds(seed).map(|seed| simulate(setting, seed, 0..seconds)).collect()
        });
        let line = |name: &str, height: &dyn Fn(u64) -> f64| {
            Series::new(name, (0..seconds).map(|second| (middle(second), height(second))))
        };
        let (mut both, mut own) = (panel("Both sites"), panel("The crowd's site alone"));
        for ((name, _), runs) in POLICIES.iter().zip(&runs) {
            let rate = |second| mean(runs, |run| run.rate(second..second + 1));
            let crowd_rate = |second| mean(runs, |run| run.crowd_rate(second..second + 1));
            for second in 0..seconds {
                let [asked, all, answered] =
                    [crowd(middle(second)), rate(second), crowd_rate(second)]
                        .map(|rate| format!("{rate:.1}"));
                table.row(&[name, &foreign, &second, &asked, &all, &answered]);
            }
            both.series.push(line(name, &rate));
            own.series.push(line(name, &crowd_rate));
        }
        both.series.push(line("limit", &|second| demand.limit(middle(second))));
        own.series.push(line("limit", &|second| crowd(middle(second))));
        let title = format!("{foreign} foreign tasks/s at each of {BUSY} proxies");
        rows.push(Row { title, panels: vec![both, own] });
    }
    let title = "The crowd grows from 10 to 60 requests/s between 65 s and 75 s".into();
    Findings { table, figure: Figure { title, rows } }
}

fn panel(title: &str) -> Panel {
    let (x, y) = (Axis::linear("Time (s)"), Axis::linear("Responses per second"));
    Panel { title: title.into(), x, y, series: Vec::new() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crowd_rises_for_ten_seconds_and_stays() {
        assert_eq!([0.0, 65.0, 70.0, 75.0, 119.0].map(crowd), [10.0, 10.0, 35.0, 60.0, 60.0]);
    }

    #[test]
    fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
        let [first, again, other] = [1, 1, 2].map(|seed| compare(seed, 1).render().unwrap());
        assert_eq!(first, again);
        assert_ne!(first[0], other[0]);
    }
}

//! `publish`: for how long old and new content are both served, under each way of changing it.
//!
//! `pool` simulates the nodes. [`real`] measures real processes.

mod pool;
pub mod real;

use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use self::pool::{Pool, Setting};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::statistics::percentile_ms;
use crate::sweep::sweep;
use crate::table::Table;

const COLUMNS: &str = "proxies,far_ms,method,mixed_ms_p50,mixed_ms_p80,mixed_ms_max,done_ms_p50";
const PROXIES: [usize; 2] = [4, 30];
const FAR_MS: [u64; 3] = [10, 30, 100];
const CHANGES: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Switch,
    /// The path to a far proxy is a tenth longer than the path back, which clock samples cannot detect.
    LopsidedSwitch,
    Purge,
    InTurn,
}

const METHODS: [(Method, &str); 4] = [
    (Method::Switch, "switch"),
    (Method::LopsidedSwitch, "switch on lopsided routes"),
    (Method::Purge, "purge"),
    (Method::InTurn, "copy in turn"),
];

/// The times of each change.
struct Spans {
    /// From when the first proxy served the new content until the last proxy did.
    mixed: Vec<Duration>,
    /// From the start until the publisher knew that all proxies had it.
    done: Vec<Duration>,
}

pub fn run(seed: u64) -> Findings {
    let settings = PROXIES.into_iter().flat_map(|proxies| FAR_MS.map(|far_ms| (proxies, far_ms)));
    let cases = Vec::from_iter(settings.flat_map(|it| METHODS.map(|(method, _)| (it, method))));
    let results = sweep(&cases, |&(setting, method)| simulate(setting, method, CHANGES, seed));
    let of = |case| &results[cases.iter().position(|it| *it == case).expect("a case")];

    let mut table = Table::new(COLUMNS);
    for (((proxies, far_ms), _), (spans, (_, name))) in
        cases.iter().zip(results.iter().zip(METHODS.iter().cycle()))
    {
        let [p50, p80, max] =
            [50, 80, 100].map(|it| format!("{:.2}", percentile_ms(&spans.mixed, it)));
        let done = format!("{:.0}", percentile_ms(&spans.done, 50));
        table.row(&[proxies, far_ms, name, &p50, &p80, &max, &done]);
    }
    let panel = |proxies| {
        let bar = |method, far_ms| percentile_ms(&of(((proxies, far_ms), method)).mixed, 80);
        Panel {
            title: format!("{proxies} proxies"),
            x: Axis::groups("Distance of the far half (ms)", FAR_MS),
            y: Axis::log("80th percentile (ms, log scale)").reaching(0.01).reaching(10_000.0),
            series: METHODS
                .map(|(it, name)| Series::bars(name, FAR_MS.map(|far| bar(it, far))))
                .into(),
        }
    };
    let rows = vec![Row { title: String::new(), panels: PROXIES.map(panel).into() }];
    Findings {
        table,
        figure: Figure { title: "How long old and new are both served".into(), rows },
    }
}

fn simulate((proxies, far_ms): (usize, u64), method: Method, changes: usize, seed: u64) -> Spans {
    let detour = if method == Method::LopsidedSwitch { 1.1 } else { 1.0 };
    let setting = Setting { proxies, far: Duration::from_millis(far_ms), detour };
    let mut pool = Pool::new(setting, ChaCha8Rng::seed_from_u64(seed));
    let change = |_| match method {
        Method::Switch | Method::LopsidedSwitch => pool.switch(),
        Method::Purge => pool.purge(),
        Method::InTurn => pool.copy_in_turn(),
    };
    let (mixed, done) = (0..changes).map(change).unzip();
    Spans { mixed, done }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worst_ms(method: Method) -> f64 {
        percentile_ms(&simulate((4, 100), method, 10, 1).mixed, 100)
    }

    #[test]
    fn a_switch_hides_distance_and_clock_offsets_and_a_purge_does_not() {
        assert!(worst_ms(Method::Switch) < 2.0);
        assert!((4.0..7.0).contains(&worst_ms(Method::LopsidedSwitch)));
        assert!((90.0..100.0).contains(&worst_ms(Method::Purge)));
    }
}

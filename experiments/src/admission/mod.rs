//! Sessions that no cache can answer, at up to twenty times what the origin can do.
//!
//! - `pool` drives the shipping scheduler, waiting room and members, on virtual time.
//! - `visitor` is how the crowd behaves, and `outcome` is how it fared.
//! - This file compares them with a plain queue, and [`real`] compares real processes with HAProxy.

mod outcome;
mod pool;
pub mod real;
#[cfg(test)]
mod tests;
mod visitor;

use std::time::Duration;

use self::outcome::Outcome;
use self::pool::{Policy, Scenario};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::sweep::sweep;
use crate::table::Table;

/// Multiples of the sessions that the origin can serve.
const LOADS: [f64; 9] = [0.5, 0.8, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0];
const POLICIES: [(Policy, &str); 2] =
    [(Policy::PlainQueue, "plain queue"), (Policy::Floodway, "Floodway")];
/// New URLs a second from one address.
const CRAWLERS: [(f64, &str); 2] = [(0.0, "Impatient visitors"), (200.0, "And a crawler")];
const SPAN: Duration = Duration::from_mins(3);

pub fn run(seed: u64) -> Findings {
    let cases = CRAWLERS.iter().flat_map(|&(crawler, _)| {
        POLICIES.iter().flat_map(move |&policy| LOADS.map(|load| (crawler, policy, load)))
    });
    let cases = Vec::from_iter(cases);
    let outcomes = sweep(&cases, |&(crawler, (policy, _), load)| {
        let mut scenario = Scenario { policy, crawler, span: SPAN, ..Scenario::default() };
        scenario.crowd.rate = load * scenario.sessions_per_second();
        scenario.crowd.span = SPAN;
        scenario.crowd.patience_in_line = Some(Duration::from_mins(2));
        scenario.crowd.tries = 3;
        scenario.is_steady = false;
        scenario.run(seed)
    });

    let mut table = Table::new(
        "crawler_per_s,policy,load,finished_share_of_capacity,interrupted_percent,page_p90_s,\
         order,shown_room_percent",
    );
    for ((crawler, (_, policy), load), outcome) in cases.iter().zip(&outcomes) {
        table.row(&[
            crawler,
            policy,
            load,
            &format_args!("{:.3}", outcome.goodput),
            &format_args!("{:.1}", 100.0 * outcome.interrupted),
            &format_args!("{:.2}", outcome.page_p90),
            &format_args!("{:.3}", outcome.order),
            &format_args!("{:.1}", 100.0 * outcome.shown_room),
        ]);
    }
    let panel = |title: &str, y: Axis, with_crawler: f64, value: fn(&Outcome) -> f64| {
        let line = |(policy, name)| {
            let runs = cases.iter().zip(&outcomes);
            let runs = runs.filter(|(case, _)| (case.0, case.1.0) == (with_crawler, policy));
            Series::new(name, runs.map(|(case, outcome)| (case.2, value(outcome))))
        };
        let x = Axis::log("Sessions offered, as a multiple of capacity");
        Panel { title: title.into(), x, y, series: POLICIES.map(line).into() }
    };
    let rows = CRAWLERS.map(|(crawler, title)| {
        let (finished, hit) = (Axis::linear("Share of capacity"), Axis::linear("Percent"));
        let panels = vec![
            panel("Finished sessions", finished.reaching(1.0), crawler, |it| it.goodput),
            panel("Errors in mid-session", hit.reaching(100.0), crawler, |it| {
                100.0 * it.interrupted
            }),
        ];
        Row { title: title.into(), panels }
    });
    let figure =
        Figure { title: "Sessions that finish, as the load grows".into(), rows: rows.into() };
    Findings { table, figure }
}

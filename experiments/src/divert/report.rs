//! The origin's load second by second, and charts of each crowd's start and of the whole crowd.

use super::Timeline;
use super::origin::Load;
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::table::Table;

const COLUMNS: &str = "rise_s,second,diverted_share,direct_per_s,unprotected_per_s,\
    dns_alone_per_s,dns_and_shield_per_s";

/// The seconds that the upper charts show, and how many seconds make one point in the lower charts.
const START: usize = 100;
const SMOOTHING: usize = 10;

pub(super) fn findings(timelines: &[Timeline]) -> Findings {
    let row = |title: &str, panel: fn(&Timeline) -> Panel| Row {
        title: title.into(),
        panels: timelines.iter().map(panel).collect(),
    };
    let rows = vec![
        row(&format!("The first {START} seconds"), Timeline::start),
        row(&format!("The whole crowd, in means over {SMOOTHING} seconds"), Timeline::whole),
    ];
    let figure = Figure { title: "Load on the origin as a crowd comes and goes".into(), rows };
    Findings { table: table(timelines), figure }
}

fn table(timelines: &[Timeline]) -> Table {
    let mut table = Table::new(COLUMNS);
    for timeline in timelines {
        for (second, load) in (0..).zip(&timeline.loads) {
            table.row(&[
                &timeline.crowd.rise,
                &second,
                &format_args!("{:.1}", timeline.diverted_share(f64::from(second))),
                &load.direct,
                &load.unprotected,
                &load.dns_alone,
                &load.dns_and_shield,
            ]);
        }
    }
    table
}

impl Timeline {
    /// For how much of the second that begins at `start` DNS named the proxies.
    fn diverted_share(&self, start: f64) -> f64 {
        let left = |change: &f64| (start + 1.0 - change).clamp(0.0, 1.0);
        self.changes
            .chunks(2)
            .fold(0.0, |sum, span| sum + left(&span[0]) - span.get(1).map_or(0.0, left))
    }

    fn start(&self) -> Panel {
        let y = Axis::linear("Requests/s").reaching(self.crowd.peak * 1.2);
        self.panel(("diverted", 0), y, &self.loads[..START.min(self.loads.len())], 1)
    }

    fn whole(&self) -> Panel {
        let y = Axis::log("Requests/s (log scale)");
        self.panel(("released", 1), y, &self.loads, SMOOTHING)
    }

    /// The title gives the time of the change of answer that has this name and index.
    fn panel(&self, (name, index): (&str, usize), y: Axis, loads: &[Load], step: usize) -> Panel {
        let change = match self.changes.get(index) {
            Some(second) => format!("{name} at {second:.1} s"),
            None => format!("never {name}"),
        };
        let line = |name, of: fn(&Load) -> u32| {
            let mean =
                |loads: &[Load]| f64::from(loads.iter().map(of).sum::<u32>()) / loads.len() as f64;
            let middles = (0..).map(|n| (f64::from(n) + 0.5) * step as f64);
            Series::new(name, middles.zip(loads.chunks(step).map(mean)))
        };
        Panel {
            title: format!("Peak in {} s, {change}", self.crowd.rise),
            x: Axis::linear("Time since the crowd set in (s)"),
            y,
            series: vec![
                line("no protection", |load| load.unprotected),
                line("DNS alone", |load| load.dns_alone),
                line("DNS and a shield", |load| load.dns_and_shield),
            ],
        }
    }
}

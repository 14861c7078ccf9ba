//! The table of every run, and a row of charts for each choice in the design.

use super::cache::Eviction;
use super::tally::Tally;
use super::{DAEMON, Design, Reach, Replication};
use crate::Findings;
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::table::Table;

const COLUMNS: &str = "search,home_step,replication,eviction,proxies,requests,own_hit_percent,\
    hit_percent,messages_per_request,transfers_per_request,origin_fetches_per_1000,\
    busiest_home_per_1000,miss_wait_ms";

const SEARCHES: &[(&str, Design)] = &[
    ("scoped, then home (default)", DAEMON),
    ("scoped only", Design { home_step: false, ..DAEMON }),
    ("flooding, then home", Design { reach: Reach::Flooding, ..DAEMON }),
    ("flooding only", Design { reach: Reach::Flooding, home_step: false, ..DAEMON }),
    ("home only", Design { reach: Reach::None, ..DAEMON }),
];

const REPLICATIONS: &[(&str, Design)] = &[
    ("owner (the daemon's)", DAEMON),
    ("path", Design { replication: Replication::Path, ..DAEMON }),
    ("random", Design { replication: Replication::Random, ..DAEMON }),
];

const EVICTIONS: &[(&str, Design)] = &[
    ("LRU (the daemon's)", DAEMON),
    ("LFU", Design { eviction: Eviction::Lfu, ..DAEMON }),
    ("FIFO", Design { eviction: Eviction::Fifo, ..DAEMON }),
];

pub(super) struct Outcome {
    pub design: Design,
    pub proxies: usize,
    pub tally: Tally,
}

pub(super) fn findings(outcomes: &[Outcome]) -> Findings {
    let messages = "Messages per request";
    let rows = vec![
        row("Search", SEARCHES, Axis::log(&format!("{messages} (log scale)")), outcomes),
        row("Replication", REPLICATIONS, Axis::linear(messages), outcomes),
        row("Eviction", EVICTIONS, Axis::linear(messages), outcomes),
    ];
    let figure = Figure { title: "Finding, copying and evicting objects".into(), rows };
    Findings { table: table(outcomes), figure }
}

fn table(outcomes: &[Outcome]) -> Table {
    let word = |choice: &dyn std::fmt::Debug| format!("{choice:?}").to_lowercase();
    let mut table = Table::new(COLUMNS);
    for Outcome { design, proxies, tally } in outcomes {
        table.row(&[
            &word(&design.reach),
            &design.home_step,
            &word(&design.replication),
            &word(&design.eviction),
            proxies,
            &tally.requests,
            &format_args!("{:.1}", tally.own_hit_percent()),
            &format_args!("{:.1}", tally.hit_percent()),
            &format_args!("{:.2}", tally.messages_per_request()),
            &format_args!("{:.3}", tally.transfers_per_request()),
            &format_args!("{:.1}", tally.origin_fetches_per_1000()),
            &format_args!("{:.2}", tally.busiest_home_per_1000()),
            &format_args!("{:.0}", tally.miss_wait_ms()),
        ]);
    }
    table
}

fn row(title: &str, designs: &[(&str, Design)], messages: Axis, outcomes: &[Outcome]) -> Row {
    let runs = |design| outcomes.iter().filter(move |outcome| outcome.design == design);
    let panel = |title: &str, y, measure: fn(&Tally) -> f64| {
        let bars =
            |&(name, design)| Series::bars(name, runs(design).map(|run| measure(&run.tally)));
        let x = Axis::groups("Proxies", runs(DAEMON).map(|run| run.proxies));
        Panel { title: title.into(), x, y, series: designs.iter().map(bars).collect() }
    };
    let hits = Axis::linear("Own copy, or found by search (%)").reaching(100.0);
    let fetches = Axis::linear("Fetches per 1000 requests");
    let panels = vec![
        panel("Hit ratio", hits, Tally::hit_percent),
        panel("Messages between proxies", messages, Tally::messages_per_request),
        panel("Origin fetches", fetches, Tally::origin_fetches_per_1000),
    ];
    Row { title: title.into(), panels }
}

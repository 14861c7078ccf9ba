//! The table of every run, and a row of charts for each choice in the design.

use super::cache::Eviction;
use super::tally::Tally;
use super::{DAEMON, Design, Reach, Replication, WAITING};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::table::Table;

const COLUMNS: &str = "search,hints,home_step,replication,eviction,proxies,requests,own_hit_percent,\
    hit_percent,messages_per_request,transfers_per_request,origin_fetches_per_1000,\
    busiest_home_per_1000,miss_wait_ms";

const SEARCHES: &[(&str, Design)] = &[
    ("hints, then home (default)", DAEMON),
    ("scoped, then home", WAITING),
    ("scoped only", Design { home_step: false, ..WAITING }),
    ("flooding, then home", Design { reach: Reach::Flooding, ..WAITING }),
    ("flooding only", Design { reach: Reach::Flooding, home_step: false, ..WAITING }),
    ("home only", Design { reach: Reach::None, ..DAEMON }),
];

const REPLICATIONS: &[(&str, Design)] = &[
    ("owner (the daemon's)", WAITING),
    ("path", Design { replication: Replication::Path, ..WAITING }),
    ("random", Design { replication: Replication::Random, ..WAITING }),
];

const EVICTIONS: &[(&str, Design)] = &[
    ("LRU (the daemon's)", DAEMON),
    ("LFU", Design { eviction: Eviction::Lfu, ..DAEMON }),
    ("FIFO", Design { eviction: Eviction::Fifo, ..DAEMON }),
];

pub(super) struct CaseResult {
    pub design: Design,
    pub proxies: usize,
    pub tally: Tally,
}

pub(super) fn findings(results: &[CaseResult]) -> Findings {
    let messages = "Messages per request";
    let rows = vec![
        row("Search", SEARCHES, Axis::log(&format!("{messages} (log scale)")), results),
        row("Replication", REPLICATIONS, Axis::linear(messages), results),
        row("Eviction", EVICTIONS, Axis::linear(messages), results),
    ];
    let figure = Figure { title: "Finding, copying and evicting objects".into(), rows };
    Findings { table: table(results), figure }
}

fn table(results: &[CaseResult]) -> Table {
    let lowercase = |choice: &dyn std::fmt::Debug| format!("{choice:?}").to_lowercase();
    let mut table = Table::new(COLUMNS);
    for CaseResult { design, proxies, tally } in results {
        table.row(&[
            &lowercase(&design.reach),
            &design.uses_hints,
            &design.home_step,
            &lowercase(&design.replication),
            &lowercase(&design.eviction),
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

fn row(title: &str, designs: &[(&str, Design)], messages: Axis, results: &[CaseResult]) -> Row {
    let runs = |design| results.iter().filter(move |result| result.design == design);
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

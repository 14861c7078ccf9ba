//! The table of every phase and kind of message, and charts of calm times and of a crowd.

use super::tally::{Kind, Spread};
use super::{CaseResult, Dns, Phase};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::table::Table;

const COLUMNS: &str = "dns,nodes,phase,kind,mean_messages_per_s,median_messages_per_s,\
    busiest_messages_per_s,mean_bytes_per_s,median_bytes_per_s,busiest_bytes_per_s,\
    large_served_percent,large_wait_ms";

pub(super) fn findings(results: &[CaseResult]) -> Findings {
    let row = |title: &str, phase| {
        let panels = vec![
            panel("Three DNS nodes: the mean node", results, (Dns::Few, phase), |it| it.mean),
            panel("Three DNS nodes: the busiest", results, (Dns::Few, phase), |it| it.busiest),
            panel("DNS on every node: the mean", results, (Dns::All, phase), |it| it.mean),
        ];
        Row { title: title.into(), panels }
    };
    let rows = vec![row("Calm", Phase::Calm), row("A crowd", Phase::Crowd)];
    let figure = Figure { title: "What a node sends and receives as the pool grows".into(), rows };
    Findings { table: table(results), figure }
}

fn lowercase(choice: impl std::fmt::Debug) -> String {
    format!("{choice:?}").to_lowercase()
}

fn table(results: &[CaseResult]) -> Table {
    let mut table = Table::new(COLUMNS);
    for CaseResult { case, phase, tally } in results {
        for kind in tally.kinds() {
            let (messages, bytes) = (tally.messages(kind), tally.bytes(kind));
            let of_handover = |figure: Option<f64>| match figure {
                Some(figure) if kind == Kind::Handover => format!("{figure:.1}"),
                _ => String::new(),
            };
            table.row(&[
                &lowercase(case.dns),
                &case.nodes,
                &lowercase(phase),
                &kind.name(),
                &format_args!("{:.1}", messages.mean),
                &format_args!("{:.1}", messages.median),
                &format_args!("{:.1}", messages.busiest),
                &format_args!("{:.0}", bytes.mean),
                &format_args!("{:.0}", bytes.median),
                &format_args!("{:.0}", bytes.busiest),
                &of_handover(tally.served_percent()),
                &of_handover(tally.mean_wait_ms()),
            ]);
        }
    }
    table
}

fn panel(
    title: &str,
    results: &[CaseResult],
    which: (Dns, Phase),
    node: fn(Spread) -> f64,
) -> Panel {
    let runs: Vec<_> = results.iter().filter(|it| (it.case.dns, it.phase) == which).collect();
    let line = |kind| {
        let point = |run: &&CaseResult| (run.case.nodes as f64, node(run.tally.messages(kind)));
        Series::new(kind.name(), runs.iter().map(point))
    };
    let kinds = runs.iter().take(1).flat_map(|run| run.tally.kinds());
    Panel {
        title: title.into(),
        x: Axis::linear("Nodes"),
        y: Axis::linear("Messages per second"),
        series: kinds.filter(|&kind| kind != Kind::All).map(line).collect(),
    }
}

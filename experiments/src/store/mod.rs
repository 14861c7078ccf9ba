//! `store`: what crosses between two data centres for a get and for a put, in Pangaea's setting.
//!
//! `chord` is the paper's two designs, and `shipped` is Floodway's store. [`real`] measures real
//! processes.

mod chord;
pub mod real;
mod shipped;

use std::time::Duration;

use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::sweep::sweep;
use crate::table::Table;

const COLUMNS: &str = "method,operation,look_up_ms,hops,crossings,most_crossings,\
                       shard_bytes_across,all_bytes_across,total_ms";
const PAPER: Setting = Setting { nodes: 1000, keys: 10_000 };
const VALUE: usize = 10_000;
/// How many of the ten shards are needed to rebuild the value.
const DATA: u8 = 5;
const SHARD: usize = VALUE / DATA as usize;

/// Returns a tally for each of the [`OPERATIONS`].
type Method = fn(Setting, seed: u64) -> [Tally; 2];

const METHODS: [(&str, Method); 3] = [
    ("flat ring and striping", chord::flat),
    ("ML-Chord and local first", chord::layered),
    ("as shipped", shipped::run),
];
const OPERATIONS: [&str; 2] = ["get", "put"];

#[derive(Clone, Copy)]
struct Setting {
    /// The even nodes are in one data centre, and the odd nodes in the other.
    nodes: usize,
    keys: usize,
}

/// Sums over one kind of operation.
#[derive(Default)]
struct Tally {
    operations: usize,
    look_ups: usize,
    look_up_time: Duration,
    hops: usize,
    crossings: usize,
    most_crossings: usize,
    shard_bytes: usize,
    all_bytes: usize,
    time: Duration,
}

fn is_across(from: usize, to: usize) -> bool {
    from % 2 != to % 2
}

fn region(node: usize) -> floodway_overlay::names::Region {
    ["tokyo", "sao-paulo"][node % 2].parse().expect("a region's name")
}

/// One way, for a message that has its link to itself.
fn travel(from: usize, to: usize, bytes: usize) -> Duration {
    let (round_trip_ms, megabits) =
        if is_across(from, to) { (384.0, 3.29) } else { (0.391, 147.0) };
    Duration::from_secs_f64(round_trip_ms / 2e3 + bytes as f64 * 8.0 / (megabits * 1e6))
}

impl Tally {
    fn each_look_up(&self, sum: f64) -> f64 {
        sum / self.look_ups.max(1) as f64
    }

    fn look_up_ms(&self) -> f64 {
        self.each_look_up(self.look_up_time.as_secs_f64() * 1e3)
    }

    fn crossings(&self) -> f64 {
        self.each_look_up(self.crossings as f64)
    }

    fn all_bytes(&self) -> f64 {
        self.all_bytes as f64 / self.operations as f64
    }

    fn total_ms(&self) -> f64 {
        self.time.as_secs_f64() * 1e3 / self.operations as f64
    }
}

pub fn run(seed: u64) -> Findings {
    let results = sweep(&METHODS, |(_, method)| method(PAPER, seed));
    let mut table = Table::new(COLUMNS);
    for (index, operation) in OPERATIONS.iter().enumerate() {
        for ((method, _), tally) in METHODS.iter().zip(results.iter().map(|it| &it[index])) {
            table.row(&[
                method,
                operation,
                &format!("{:.1}", tally.look_up_ms()),
                &format!("{:.2}", tally.each_look_up(tally.hops as f64)),
                &format!("{:.2}", tally.crossings()),
                &tally.most_crossings,
                &(tally.shard_bytes / tally.operations),
                &format!("{:.0}", tally.all_bytes()),
                &format!("{:.1}", tally.total_ms()),
            ]);
        }
    }
    let panel = |title: &str, unit, measure: fn(&Tally) -> f64| {
        let bars = |((name, _), tallies): (&(_, _), &[Tally; 2])| {
            Series::bars(name, tallies.iter().map(measure))
        };
        let series = METHODS.iter().zip(&results).map(bars).collect();
        Panel {
            title: title.into(),
            x: Axis::groups("Operation", OPERATIONS),
            y: Axis::linear(unit),
            series,
        }
    };
    let panels = vec![
        panel("Crossings", "For each look-up", Tally::crossings),
        panel("Between the data centres", "Bytes, messages included", Tally::all_bytes),
        panel("Time", "From start to end (ms)", Tally::total_ms),
    ];
    let rows = vec![Row { title: String::new(), panels }];
    Findings { table, figure: Figure { title: "A 10 KB value in two data centres".into(), rows } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layers_cross_once_at_most_and_the_shipped_store_reads_without_crossing() {
        let [[flat, _], [layered, _], [get, put]] =
            METHODS.map(|(_, method)| method(Setting { nodes: 120, keys: 60 }, 1));
        assert!(flat.most_crossings > 1 && layered.most_crossings == 1);
        assert!(layered.shard_bytes * 2 < flat.shard_bytes);
        assert_eq!((get.all_bytes, put.shard_bytes / put.operations), (0, VALUE));
    }
}

//! The memory and the descriptors of the nodes that no fault restarts.

use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use crate::nodes::{NEVER_RESTARTED, Node};
use crate::world::World;

const PERIOD: Duration = Duration::from_millis(250);
/// Each measure's unit, and how much growth still counts as flat. After requests have piled up,
/// connections between nodes are kept for up to a minute.
const MEASURES: [(&str, u64); 2] = [("KiB resident", 6 << 10), ("descriptors", 100)];

/// The readings in their order, for each node that is never restarted and each measure.
pub(crate) struct ResourceUsage([[Vec<u64>; 2]; NEVER_RESTARTED.len()]);

impl ResourceUsage {
    pub(crate) fn follow(world: &World, end: Instant) -> Self {
        let mut usage = Self(Default::default());
        while Instant::now() < end {
            for (name, [memory, descriptors]) in NEVER_RESTARTED.iter().zip(&mut usage.0) {
                let node = world.nodes.named(name);
                memory.push(resident_kib(node));
                descriptors
                    .push(fs::read_dir(node.proc_folder().join("fd")).unwrap().count() as u64);
            }
            sleep(PERIOD);
        }
        usage
    }

    pub(crate) fn violations(&self) -> Vec<String> {
        let grown = self.trends().filter(|(_, slack, [_, early, _, late])| *late > early + slack);
        grown.map(|(what, _, levels)| format!("{what} grew: {levels:?}")).collect()
    }

    /// Returns the level in each quarter of the faults. Faults make requests pile up for a while, so
    /// the level is the tenth percentile of the readings.
    fn trends(&self) -> impl Iterator<Item = (String, u64, [u64; 4])> {
        NEVER_RESTARTED.iter().zip(&self.0).flat_map(|(name, measures)| {
            MEASURES.iter().zip(measures).map(move |((unit, slack), readings)| {
                let level = |quarter: usize| {
                    let mut readings =
                        readings.chunks(readings.len() / 4).nth(quarter).unwrap().to_vec();
                    readings.sort_unstable();
                    readings[readings.len() / 10]
                };
                (format!("{name}, {unit}"), *slack, std::array::from_fn(level))
            })
        })
    }
}

fn resident_kib(node: &Node) -> u64 {
    let status = fs::read_to_string(node.proc_folder().join("status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

impl fmt::Display for ResourceUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Node | In each quarter of the faults |")?;
        self.trends().try_for_each(|(what, _, levels)| writeln!(f, "| {what} | {levels:?} |"))
    }
}

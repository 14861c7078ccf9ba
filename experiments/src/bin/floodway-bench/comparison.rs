//! Servers take turns at the same workload, so that noise on the machine slows them all alike.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::load::{Sample, Visit, Workload};
use crate::machine::Machine;
use crate::program::Program;
use crate::server::Server;
use crate::statistics::Spread;

pub(crate) struct Comparison {
    pub(crate) title: &'static str,
    pub(crate) workload: Workload,
    pub(crate) candidates: &'static [Candidate],
    /// The most CPU time that a subject may take, as a ratio to the best baseline's.
    pub(crate) target: f64,
    /// Whether the load tool's CPU time counts too. On loopback either side may do TCP's work.
    pub(crate) counts_both_cores: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) name: &'static str,
    pub(crate) program: Program,
    pub(crate) role: Role,
    /// If set, it replaces the comparison's workload.
    pub(crate) own_workload: Option<Workload>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// Must meet the target.
    Subject,
    /// The target is relative to the best of these.
    Baseline,
    /// Is measured and shown, but sets no target.
    ShownOnly,
}

/// A candidate's samples, one for each round.
pub(crate) struct Measurements {
    pub(crate) candidate: &'static Candidate,
    pub(crate) samples: Vec<Sample>,
}

impl Comparison {
    pub(crate) async fn run(
        &self,
        machine: &Machine,
        rounds: u32,
        turn: Duration,
    ) -> Result<Vec<Measurements>> {
        let mut servers = Vec::new();
        for candidate in self.candidates {
            let workload = candidate.own_workload.unwrap_or(self.workload);
            let mut server =
                Server::start(candidate.program, machine).await.context(candidate.name)?;
            if let Workload::Visit(Visit { is_returning: true, .. }) = workload {
                server.start_twin(machine).await.context(candidate.name)?;
            }
            workload
                .prepare(&server)
                .await
                .with_context(|| server.failure_context(candidate.name))?;
            servers.push((server, workload, Measurements { candidate, samples: Vec::new() }));
        }
        for _ in 0..rounds {
            for (server, workload, Measurements { candidate, samples }) in &mut servers {
                let sample = workload.measure(server, turn).await;
                let mut sample = sample.with_context(|| server.failure_context(candidate.name))?;
                if self.counts_both_cores {
                    sample.cpu_us += std::mem::take(&mut sample.tool_cpu_us);
                }
                eprint!("  {} {:.1} µs", candidate.name, sample.cpu_us);
                samples.push(sample);
            }
            eprintln!();
            // Another candidate goes first in each round.
            servers.rotate_left(1);
        }
        servers.rotate_right(rounds as usize % self.candidates.len());
        Ok(servers.into_iter().map(|(_, _, measured)| measured).collect())
    }
}

impl Measurements {
    pub(crate) fn median(&self, measure: fn(&Sample) -> f64) -> f64 {
        Spread::of(self.samples.iter().map(measure)).median
    }

    pub(crate) fn cpu_us(&self) -> f64 {
        self.median(|sample| sample.cpu_us)
    }

    /// Returns the ratios of CPU time to the baseline's. Each ratio is taken within one round.
    pub(crate) fn against(&self, baseline: &Self) -> Spread {
        let rounds = self.samples.iter().zip(&baseline.samples);
        Spread::of(rounds.map(|(ours, theirs)| ours.cpu_us / theirs.cpu_us))
    }
}

pub(crate) fn best_baseline(measurements: &[Measurements]) -> &Measurements {
    let baselines = measurements.iter().filter(|it| it.candidate.role == Role::Baseline);
    baselines
        .min_by(|a, b| a.cpu_us().total_cmp(&b.cpu_us()))
        .expect("every comparison has a baseline")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(role: Role, costs: [f64; 3]) -> Measurements {
        let candidate = Candidate { name: "", program: Program::Knot, role, own_workload: None };
        let samples = costs.map(|cpu_us| Sample { cpu_us, ..Sample::default() }).into();
        Measurements { candidate: Box::leak(Box::new(candidate)), samples }
    }

    #[test]
    fn a_round_that_is_slow_for_both_leaves_the_ratio_alone() {
        let ours = measured(Role::Subject, [10.0, 30.0, 15.0]);
        let theirs = measured(Role::Baseline, [20.0, 60.0, 20.0]);
        assert_eq!(ours.against(&theirs), Spread { least: 0.5, median: 0.5, most: 0.75 });
    }

    #[test]
    fn the_best_baseline_has_the_lowest_median_and_is_not_one_that_is_only_shown() {
        let measurements = [
            measured(Role::Subject, [1.0; 3]),
            measured(Role::ShownOnly, [2.0; 3]),
            measured(Role::Baseline, [3.0, 9.0, 9.0]),
            measured(Role::Baseline, [8.0, 7.0, 50.0]),
        ];
        assert_eq!(best_baseline(&measurements).cpu_us(), 8.0);
    }
}

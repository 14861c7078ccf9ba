//! Servers take turns at the same work, so that a noisy moment of the machine slows them alike.

use anyhow::{Context, Result};

use crate::load::{Sample, Work};
use crate::machine::Machine;
use crate::program::Program;
use crate::server::Server;
use crate::statistics::Spread;

pub(crate) struct Race {
    pub(crate) title: &'static str,
    pub(crate) work: Work,
    pub(crate) entrants: &'static [Entrant],
    /// The most CPU time that a subject may take, where the best rival takes 1.
    pub(crate) target: f64,
}

pub(crate) struct Entrant {
    pub(crate) name: &'static str,
    pub(crate) program: Program,
    pub(crate) part: Part,
    /// In place of the race's.
    pub(crate) own_work: Option<Work>,
}

#[derive(PartialEq)]
pub(crate) enum Part {
    /// Held to the target.
    Subject,
    Rival,
    /// Only shown.
    Onlooker,
}

/// An entrant's samples, one for each round.
pub(crate) struct Record {
    pub(crate) entrant: &'static Entrant,
    pub(crate) samples: Vec<Sample>,
}

impl Race {
    pub(crate) async fn run(
        &self,
        machine: &Machine,
        rounds: u32,
        seconds: u32,
    ) -> Result<Vec<Record>> {
        let mut lanes = Vec::new();
        for entrant in self.entrants {
            let work = entrant.own_work.unwrap_or(self.work);
            let server = Server::start(entrant.program, machine).await.context(entrant.name)?;
            work.prepare(&server).await.with_context(|| server.blame(entrant.name))?;
            lanes.push((server, work, Record { entrant, samples: Vec::new() }));
        }
        for _ in 0..rounds {
            for (server, work, Record { entrant, samples }) in &mut lanes {
                let sample = work.measure(server, seconds).await;
                let sample = sample.with_context(|| server.blame(entrant.name))?;
                eprint!("  {} {:.1} µs", entrant.name, sample.cpu_us);
                samples.push(sample);
            }
            eprintln!();
            // No one always goes first.
            lanes.rotate_left(1);
        }
        lanes.rotate_right(rounds as usize % self.entrants.len());
        Ok(lanes.into_iter().map(|(_, _, record)| record).collect())
    }
}

impl Record {
    pub(crate) fn median(&self, measure: fn(&Sample) -> f64) -> f64 {
        Spread::of(self.samples.iter().map(measure)).median
    }

    pub(crate) fn cpu_us(&self) -> f64 {
        self.median(|sample| sample.cpu_us)
    }

    /// Each ratio is taken within one round.
    pub(crate) fn against(&self, rival: &Self) -> Spread {
        let rounds = self.samples.iter().zip(&rival.samples);
        Spread::of(rounds.map(|(ours, theirs)| ours.cpu_us / theirs.cpu_us))
    }
}

pub(crate) fn best_rival(records: &[Record]) -> &Record {
    let rivals = records.iter().filter(|record| record.entrant.part == Part::Rival);
    rivals.min_by(|a, b| a.cpu_us().total_cmp(&b.cpu_us())).expect("every race has a rival")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(part: Part, costs: [f64; 3]) -> Record {
        let entrant = Entrant { name: "", program: Program::Knot, part, own_work: None };
        let samples = costs.map(|cpu_us| Sample { cpu_us, ..Sample::default() }).into();
        Record { entrant: Box::leak(Box::new(entrant)), samples }
    }

    #[test]
    fn a_round_that_is_slow_for_both_leaves_the_ratio_alone() {
        let ours = record(Part::Subject, [10.0, 30.0, 15.0]);
        let theirs = record(Part::Rival, [20.0, 60.0, 20.0]);
        assert_eq!(ours.against(&theirs), Spread { least: 0.5, median: 0.5, most: 0.75 });
    }

    #[test]
    fn the_best_rival_has_the_lowest_median_and_is_no_onlooker() {
        let records = [
            record(Part::Subject, [1.0; 3]),
            record(Part::Onlooker, [2.0; 3]),
            record(Part::Rival, [3.0, 9.0, 9.0]),
            record(Part::Rival, [8.0, 7.0, 50.0]),
        ];
        assert_eq!(best_rival(&records).cpu_us(), 8.0);
    }
}

//! Whether a proxy should be left out of DNS for a while.
//!
//! Leaving it out is what makes it calm, so calm alone cannot be the reason to bring it back, or it
//! would swing in and out for as long as the crowd lasts. Each relapse doubles its rest instead.

use std::time::Duration;

use crate::Time;

/// Time overloaded adds to the pressure, and other time takes from it. At this much it is strained.
const ONSET: Duration = Duration::from_secs(3);
const SHORTEST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(640);
/// Strain this soon after a rest is a relapse. It allows for a TTL to bring the visitors back.
const RELAPSE: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub(crate) struct Strain {
    read: Time,
    pressure: Duration,
    rest: Duration,
    phase: Phase,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Fit { recovered: Option<Time> },
    Strained { last_felt: Time },
}

impl Strain {
    pub(crate) fn new(now: Time) -> Self {
        let phase = Phase::Fit { recovered: None };
        Self { read: now, pressure: Duration::ZERO, rest: SHORTEST_REST, phase }
    }

    /// Takes a reading, several times a second, and says whether the node is strained.
    pub(crate) fn read(&mut self, now: Time, overloaded: bool) -> bool {
        let span = (now - std::mem::replace(&mut self.read, now)).min(ONSET / 3);
        self.pressure = if overloaded {
            ONSET.min(self.pressure + span)
        } else {
            self.pressure.saturating_sub(span)
        };
        self.phase = match self.phase {
            Phase::Fit { recovered } if self.pressure == ONSET => {
                let is_relapse = recovered.is_some_and(|when| now - when < RELAPSE);
                self.rest =
                    if is_relapse { LONGEST_REST.min(2 * self.rest) } else { SHORTEST_REST };
                Phase::Strained { last_felt: now }
            }
            Phase::Strained { .. } if self.pressure > ONSET * 2 / 3 => {
                Phase::Strained { last_felt: now }
            }
            Phase::Strained { last_felt } if now - last_felt >= self.rest => {
                Phase::Fit { recovered: Some(now) }
            }
            phase => phase,
        };
        matches!(self.phase, Phase::Strained { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which strain begins and ends, given `overloaded(tenth, is_strained)`.
    fn changes(seconds: u32, mut overloaded: impl FnMut(u32, bool) -> bool) -> Vec<u32> {
        let (mut strain, mut strained) = (Strain::new(Time::START), false);
        let changed = |&tenth: &u32| {
            let now = Time::START + Duration::from_millis(100) * tenth;
            let is_strained = strain.read(now, overloaded(tenth, strained));
            std::mem::replace(&mut strained, is_strained) != is_strained
        };
        (1..=seconds * 10).filter(changed).map(|tenth| tenth / 10).collect()
    }

    #[test]
    fn bursts_strain_nobody_and_a_lasting_load_does() {
        assert_eq!(changes(600, |tenth, _| tenth % 50 < 20), []);
        assert_eq!(changes(600, |tenth, _| tenth < 200), [3, 25]);
        assert_eq!(changes(600, |tenth, _| tenth % 10 != 0).len(), 1);
    }

    #[test]
    fn a_proxy_that_relapses_each_time_it_returns_stays_out_ever_longer() {
        let changes = changes(3600, |_, is_strained| !is_strained);
        let rests: Vec<_> = changes.chunks_exact(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(
            rests.is_sorted_by(|a, b| a <= &(b + 1)) && rests[0] < 10 && rests[7] >= 640,
            "{rests:?}"
        );
    }
}

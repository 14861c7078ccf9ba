//! Whether a proxy is overloaded, and so should be left out of DNS for a while.
//!
//! A proxy calms down because it is left out. If it returned as soon as it was calm, it would go in
//! and out for as long as the crowd lasts. So it stays out for a hold time, which doubles at each
//! relapse.

use std::time::Duration;

use crate::time::Time;

/// Busy time adds to the pressure, and other time subtracts from it. At this much pressure, the
/// node is overloaded.
const ONSET: Duration = Duration::from_secs(3);
const MIN_HOLD: Duration = Duration::from_secs(5);
const MAX_HOLD: Duration = Duration::from_secs(640);
/// An overload this soon after a hold ends is a relapse. This allows a TTL for the visitors to
/// return.
const RELAPSE_WINDOW: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub(crate) struct OverloadDetector {
    updated: Time,
    pressure: Duration,
    hold: Duration,
    phase: Phase,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Normal { recovered: Option<Time> },
    Overloaded { last_pressure: Time },
}

impl OverloadDetector {
    pub(crate) fn new(now: Time) -> Self {
        let phase = Phase::Normal { recovered: None };
        Self { updated: now, pressure: Duration::ZERO, hold: MIN_HOLD, phase }
    }

    /// Takes a reading, and returns whether the node is overloaded. Call it several times a second.
    pub(crate) fn update(&mut self, now: Time, is_busy: bool) -> bool {
        let span = (now - std::mem::replace(&mut self.updated, now)).min(ONSET / 3);
        self.pressure = if is_busy {
            ONSET.min(self.pressure + span)
        } else {
            self.pressure.saturating_sub(span)
        };
        self.phase = match self.phase {
            Phase::Normal { recovered } if self.pressure == ONSET => {
                let is_relapse = recovered.is_some_and(|when| now - when < RELAPSE_WINDOW);
                self.hold = if is_relapse { MAX_HOLD.min(2 * self.hold) } else { MIN_HOLD };
                Phase::Overloaded { last_pressure: now }
            }
            Phase::Overloaded { .. } if self.pressure > ONSET * 2 / 3 => {
                Phase::Overloaded { last_pressure: now }
            }
            Phase::Overloaded { last_pressure } if now - last_pressure >= self.hold => {
                Phase::Normal { recovered: Some(now) }
            }
            phase => phase,
        };
        matches!(self.phase, Phase::Overloaded { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which overload begins and ends, given `is_busy(tenth, is_overloaded)`.
    fn changes(seconds: u32, mut is_busy: impl FnMut(u32, bool) -> bool) -> Vec<u32> {
        let (mut detector, mut was_overloaded) = (OverloadDetector::new(Time::START), false);
        let changed = |&tenth: &u32| {
            let now = Time::START + Duration::from_millis(100) * tenth;
            let is_overloaded = detector.update(now, is_busy(tenth, was_overloaded));
            std::mem::replace(&mut was_overloaded, is_overloaded) != is_overloaded
        };
        (1..=seconds * 10).filter(changed).map(|tenth| tenth / 10).collect()
    }

    #[test]
    fn a_lasting_load_is_an_overload_and_bursts_are_not() {
        assert_eq!(changes(600, |tenth, _| tenth % 50 < 20), []);
        assert_eq!(changes(600, |tenth, _| tenth < 200), [3, 25]);
        assert_eq!(changes(600, |tenth, _| tenth % 10 != 0).len(), 1);
    }

    #[test]
    fn a_proxy_that_relapses_each_time_it_returns_stays_out_ever_longer() {
        let changes = changes(3600, |_, is_overloaded| !is_overloaded);
        let holds: Vec<_> = changes.chunks_exact(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(
            holds.is_sorted_by(|a, b| a <= &(b + 1)) && holds[0] < 10 && holds[7] >= 640,
            "{holds:?}"
        );
    }
}

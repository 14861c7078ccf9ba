//! Who has had the origin's time lately, for the operator to see.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::admission::{OriginReading, Subscriber};

/// The seconds over which a use fades to a third.
const MEMORY: f64 = 10.0;
/// How many addresses are remembered, and how many are shown.
const KEPT_ADDRESSES: usize = 64;
const SHOWN_ADDRESSES: usize = 3;
/// An address with fewer thousandths than this is an ordinary visitor, and is not named.
const MIN_SHOWN: u16 = 20;

#[derive(Default)]
pub(super) struct Usage {
    by_rank: [f64; 5],
    by_address: BTreeMap<Subscriber, f64>,
}

impl Usage {
    pub(super) fn add(&mut self, reading: &OriginReading) {
        for (sum, time) in self.by_rank.iter_mut().zip(reading.time_by_rank) {
            *sum += f64::from(time);
        }
        for &(from, time) in &reading.time_by_address {
            *self.by_address.entry(from).or_default() += f64::from(time);
        }
    }

    pub(super) fn fade(&mut self, span: Duration) {
        self.by_address = self.heaviest().take(KEPT_ADDRESSES).collect();
        let fading = (-span.as_secs_f64() / MEMORY).exp();
        self.by_rank.iter_mut().chain(self.by_address.values_mut()).for_each(|sum| *sum *= fading);
    }

    /// In thousandths.
    pub(super) fn by_rank(&self) -> [u16; 5] {
        self.by_rank.map(|time| self.thousandths(time))
    }

    /// In thousandths, the heaviest first.
    pub(super) fn by_address(&self) -> Vec<(Subscriber, u16)> {
        let shares = self.heaviest().map(|(from, time)| (from, self.thousandths(time)));
        shares.take(SHOWN_ADDRESSES).filter(|&(_, share)| share >= MIN_SHOWN).collect()
    }

    fn heaviest(&self) -> impl Iterator<Item = (Subscriber, f64)> {
        let mut all = Vec::from_iter(self.by_address.iter().map(|(&from, &time)| (from, time)));
        all.sort_by(|a, b| b.1.total_cmp(&a.1));
        all.into_iter()
    }

    fn thousandths(&self, time: f64) -> u16 {
        (1000.0 * time / self.by_rank.iter().sum::<f64>()).round() as u16
    }
}

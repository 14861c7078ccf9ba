//! What is counted in a run, simulated or real.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use floodway_overlay::protocol::Message;

use super::demand::Visit;
use crate::statistics::percentile_ms;

#[derive(Default)]
pub(crate) struct Tally {
    /// Responses, by the second in which they ended.
    by_second: BTreeMap<u64, usize>,
    /// The same, for only the responses that went to the crowd.
    crowd_by_second: BTreeMap<u64, usize>,
    /// For each response, from its visitor's first request to its first byte.
    waits: Vec<Duration>,
    /// Visitors who were redirected.
    pub(crate) moved: usize,
    /// Request, Accept, Reject and Transfer.
    pub(crate) messages: usize,
    pub(crate) requests: usize,
    pub(crate) rejects: usize,
    /// Requests that were sent while no proxy was Heavy.
    pub(crate) calm_requests: usize,
    /// The longest time for which no proxy had been Heavy when such a Request was sent.
    pub(crate) longest_calm: Duration,
    /// Load messages, one for each node that is told.
    pub(crate) gossip: usize,
}

impl Tally {
    pub(crate) fn count_response(&mut self, visit: Visit, ended: Duration, waited: Duration) {
        *self.by_second.entry(ended.as_secs()).or_default() += 1;
        *self.crowd_by_second.entry(ended.as_secs()).or_default() += usize::from(!visit.is_foreign);
        self.waits.push(waited);
    }

    pub(crate) fn count_message(&mut self, message: &Message, calm: Option<Duration>) {
        let Message::Handover(message) = message else { return self.gossip += 1 };
        let is_request = message.kind() == "request";
        self.messages += 1;
        self.requests += usize::from(is_request);
        self.rejects += usize::from(message.kind() == "reject");
        if is_request && let Some(calm) = calm {
            self.calm_requests += 1;
            self.longest_calm = self.longest_calm.max(calm);
        }
    }

    pub(crate) fn responses(&self) -> usize {
        self.waits.len()
    }

    /// Responses a second.
    pub(crate) fn rate(&self, seconds: Range<u64>) -> f64 {
        rate(&self.by_second, seconds)
    }

    pub(crate) fn crowd_rate(&self, seconds: Range<u64>) -> f64 {
        rate(&self.crowd_by_second, seconds)
    }

    pub(crate) fn per_response(&self, count: usize) -> f64 {
        count as f64 / self.responses() as f64
    }

    /// Returns this percentile of the waits.
    pub(crate) fn wait_ms(&self, percent: usize) -> f64 {
        percentile_ms(&self.waits, percent)
    }
}

fn rate(by_second: &BTreeMap<u64, usize>, seconds: Range<u64>) -> f64 {
    let responses: usize = by_second.range(seconds.clone()).map(|(_, count)| count).sum();
    responses as f64 / seconds.count() as f64
}

/// The mean of a figure over several runs.
pub(crate) fn mean(runs: &[Tally], figure: impl Fn(&Tally) -> f64) -> f64 {
    runs.iter().map(figure).sum::<f64>() / runs.len() as f64
}

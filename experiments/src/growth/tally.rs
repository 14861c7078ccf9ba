//! The messages that each node sent and received in a span of time, by their kind.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::protocol::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    All,
    Membership,
    Records,
    Reports,
    PortChecks,
    Search,
    Load,
    Handover,
}

impl Kind {
    /// The name in the table and the charts.
    pub(super) fn name(self) -> String {
        match self {
            Self::PortChecks => "port checks".into(),
            other => format!("{other:?}").to_lowercase(),
        }
    }

    fn of(message: &Message) -> Self {
        match message {
            Message::Swim(_) | Message::Probe { .. } => Self::Membership,
            Message::Record(_) | Message::Digest(_) | Message::Purged { .. } => Self::Records,
            Message::Report(_) => Self::Reports,
            Message::PortChecked { .. } => Self::PortChecks,
            Message::Search(_) => Self::Search,
            Message::Load { .. } => Self::Load,
            Message::Handover(_) => Self::Handover,
            other => unreachable!("nothing in this scenario causes {other:?}"),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Count {
    messages: usize,
    bytes: usize,
}

/// How a rate is spread over the nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spread {
    pub mean: f64,
    pub median: f64,
    pub busiest: f64,
}

pub(super) struct Tally {
    nodes: usize,
    span: Duration,
    counts: BTreeMap<Kind, Vec<Count>>,
    /// The large responses that visitors asked for, and the wait of each response that began.
    pub asked: usize,
    pub waits: Vec<Duration>,
}

impl Tally {
    pub(super) fn new(nodes: usize) -> Self {
        Self { nodes, span: Duration::ZERO, counts: BTreeMap::new(), asked: 0, waits: Vec::new() }
    }

    /// Sets how long the counting took.
    pub(super) fn over(self, span: Duration) -> Self {
        Self { span, ..self }
    }

    /// Counts a message that `node` sent or received.
    pub(super) fn count(&mut self, node: usize, message: &Message) {
        let bytes = message.encode().len();
        for kind in [Kind::All, Kind::of(message)] {
            let counts = self.counts.entry(kind);
            let count = &mut counts.or_insert_with(|| vec![Count::default(); self.nodes])[node];
            count.messages += 1;
            count.bytes += bytes;
        }
    }

    pub(super) fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.counts.keys().copied()
    }

    pub(super) fn messages(&self, kind: Kind) -> Spread {
        self.spread(kind, |count| count.messages)
    }

    pub(super) fn bytes(&self, kind: Kind) -> Spread {
        self.spread(kind, |count| count.bytes)
    }

    /// Large responses begun, for each hundred that were asked for.
    pub(super) fn served_percent(&self) -> Option<f64> {
        (self.asked > 0).then(|| 100.0 * self.waits.len() as f64 / self.asked as f64)
    }

    pub(super) fn mean_wait_ms(&self) -> Option<f64> {
        let mean = self.waits.iter().sum::<Duration>().checked_div(self.waits.len() as u32)?;
        Some(1000.0 * mean.as_secs_f64())
    }

    fn spread(&self, kind: Kind, of: fn(&Count) -> usize) -> Spread {
        let Some(counts) = self.counts.get(&kind) else { return Spread::default() };
        let mut amounts: Vec<_> = counts.iter().map(of).collect();
        amounts.sort_unstable();
        let rate = |amount: usize| amount as f64 / self.span.as_secs_f64();
        Spread {
            mean: rate(amounts.iter().sum()) / self.nodes as f64,
            median: rate(amounts[(self.nodes - 1) / 2]),
            busiest: rate(amounts[self.nodes - 1]),
        }
    }
}

//! Watches the DNS node's answer, since that is where a visitor sees what the pool has decided.

use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::layout::{DNS, DOOMED, Layout, Port, SHIELD};
use super::resolver;

/// Also the precision of the times that the demo reports.
const POLL: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Diverted,
    /// The doomed proxy has left a diverted answer.
    Dropped,
    Released,
}

pub(super) struct Watch {
    changes: mpsc::UnboundedReceiver<(Duration, Change)>,
    _asking: JoinSet<()>,
}

impl Watch {
    pub(super) fn start(layout: Layout, start: Instant) -> Self {
        let (report, changes) = mpsc::unbounded_channel();
        let mut asking = JoinSet::new();
        asking.spawn(async move {
            let mut before = vec![layout.ip(SHIELD)];
            loop {
                // A silent DNS node changes nothing here. The visitors count it as failures.
                if let Ok(answer) = resolver::ask(layout.socket(DNS, Port::Dns)).await {
                    if let Some(change) = compare(layout, &before, &answer.addresses) {
                        let _ = report.send((start.elapsed(), change));
                    }
                    before = answer.addresses;
                }
                sleep(POLL).await;
            }
        });
        Self { changes, _asking: asking }
    }

    /// The next change, and when in the run it came.
    pub(super) async fn next(&mut self) -> Option<(Duration, Change)> {
        self.changes.recv().await
    }
}

fn compare(layout: Layout, before: &[IpAddr], now: &[IpAddr]) -> Option<Change> {
    let left = |node| before.contains(&layout.ip(node)) && !now.contains(&layout.ip(node));
    let joined = |node| !before.contains(&layout.ip(node)) && now.contains(&layout.ip(node));
    if left(SHIELD) {
        Some(Change::Diverted)
    } else if joined(SHIELD) {
        Some(Change::Released)
    } else {
        left(DOOMED).then_some(Change::Dropped)
    }
}

#[cfg(test)]
mod tests {
    use super::super::layout::PROXIES;
    use super::*;

    #[test]
    fn only_a_new_set_of_addresses_is_a_change() {
        let layout = Layout::find_free().unwrap();
        let (direct, all) = ([layout.ip(SHIELD)], PROXIES.map(|node| layout.ip(node)));
        let rotated = [all[1], all[2], all[3], all[0]];
        let survivors: Vec<_> = all.into_iter().filter(|&ip| ip != layout.ip(DOOMED)).collect();

        assert_eq!(compare(layout, &direct, &direct), None);
        assert_eq!(compare(layout, &direct, &all), Some(Change::Diverted));
        assert_eq!(compare(layout, &all, &rotated), None);
        assert_eq!(compare(layout, &all, &survivors), Some(Change::Dropped));
        assert_eq!(compare(layout, &all, &direct), Some(Change::Released));
    }
}

//! Watches the DNS node's answer, since that is where a visitor sees what the pool has decided.

use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::layout::{DNS, KILLED_PROXY, Layout, Port, SHIELD};
use crate::cli::demo::crowd::resolver;

/// Also the precision of the times that the demo reports.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DnsChange {
    Diverted,
    /// The killed proxy has left the answer, while the site is diverted.
    Dropped,
    ReturnedToDirect,
}

pub(crate) struct DnsWatch {
    changes: mpsc::UnboundedReceiver<(Duration, DnsChange)>,
    _asking: JoinSet<()>,
}

impl DnsWatch {
    pub(crate) fn start(layout: Layout, start: Instant) -> Self {
        let (report, changes) = mpsc::unbounded_channel();
        let mut asking = JoinSet::new();
        asking.spawn(async move {
            let mut before = vec![layout.ip(SHIELD)];
            loop {
                // A query without an answer is ignored here. The visitors count such failures.
                if let Ok(answer) = resolver::ask(layout.socket(DNS, Port::Dns)).await {
                    if let Some(change) = compare(layout, &before, &answer.addresses) {
                        let _ = report.send((start.elapsed(), change));
                    }
                    before = answer.addresses;
                }
                sleep(POLL_INTERVAL).await;
            }
        });
        Self { changes, _asking: asking }
    }

    /// The next change, and when in the run it came.
    pub(crate) async fn next(&mut self) -> Option<(Duration, DnsChange)> {
        self.changes.recv().await
    }
}

fn compare(layout: Layout, before: &[IpAddr], now: &[IpAddr]) -> Option<DnsChange> {
    let left = |node| before.contains(&layout.ip(node)) && !now.contains(&layout.ip(node));
    let joined = |node| !before.contains(&layout.ip(node)) && now.contains(&layout.ip(node));
    if left(SHIELD) {
        Some(DnsChange::Diverted)
    } else if joined(SHIELD) {
        Some(DnsChange::ReturnedToDirect)
    } else {
        left(KILLED_PROXY).then_some(DnsChange::Dropped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::demo::pool::layout::PROXIES;

    #[test]
    fn only_a_new_set_of_addresses_is_a_change() {
        let layout = Layout::find_free().unwrap();
        let (direct, all) = ([layout.ip(SHIELD)], PROXIES.map(|node| layout.ip(node)));
        let rotated = [all[1], all[2], all[3], all[0]];
        let survivors: Vec<_> =
            all.into_iter().filter(|&ip| ip != layout.ip(KILLED_PROXY)).collect();

        assert_eq!(compare(layout, &direct, &direct), None);
        assert_eq!(compare(layout, &direct, &all), Some(DnsChange::Diverted));
        assert_eq!(compare(layout, &all, &rotated), None);
        assert_eq!(compare(layout, &all, &survivors), Some(DnsChange::Dropped));
        assert_eq!(compare(layout, &all, &direct), Some(DnsChange::ReturnedToDirect));
    }
}

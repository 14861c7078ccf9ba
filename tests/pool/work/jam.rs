//! Keeps a proxy that has `slots: 1` as busy as a story likes, for as long as it likes.

use super::{LARGE, large};
use crate::kit::{Arriving, Gate, Node, Pool, Reply, Sent, until_eq};

/// The queue length from which a proxy is Heavy, unless the pool file says otherwise.
pub(super) const HEAVY: usize = 4;

/// A page that the origin does not finish holds the slot, and more pages wait behind it.
pub(super) struct Jam {
    gate: Gate,
    waiting: Vec<Sent>,
    _holder: Arriving,
}

impl Jam {
    #[track_caller]
    pub(super) fn at(pool: &Pool, name: &str, queue: usize) -> Self {
        let (node, gate, path) = (&pool[name], Gate::closed(), format!("/unfinished/{name}"));
        pool.origin.on(&path, Reply::fresh("top").then_wait_at(&gate).then(vec![b'~'; LARGE]));
        pool.origin.on("/long-page", large("text/html"));
        let holder = node.request("GET", &path).send().head();
        let waiting = (0..queue).map(|_| node.request("GET", "/long-page").send()).collect();
        until_queue_is(node, queue);
        Self { gate, waiting, _holder: holder }
    }

    /// Frees the slot, and checks that those who waited are served where they asked.
    #[track_caller]
    pub(super) fn clear(self) {
        self.gate.open();
        for visitor in self.waiting {
            assert_eq!(visitor.finish().text().len(), LARGE);
        }
    }
}

#[track_caller]
pub(super) fn until_queue_is(node: &Node, length: usize) {
    let what = format!("the queue at {}", node.name);
    until_eq(&what, || node.metric("floodway_queue_length") as usize, length);
}

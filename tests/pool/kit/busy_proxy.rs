//! Keeps a proxy that has `slots: 1` busy, with a queue of a given length, until the test ends
//! that.

use super::{Gate, LARGE, Node, PartialResponse, Pool, Reply, SentRequest, until_eq};

/// The queue length from which a proxy is Heavy, unless the pool file says otherwise.
pub(crate) const HEAVY: usize = 4;

/// A page that the origin does not finish holds the slot, and more pages wait behind it.
pub(crate) struct BusyProxy {
    gate: Gate,
    waiting: Vec<SentRequest>,
    _holder: PartialResponse,
}

impl BusyProxy {
    #[track_caller]
    pub(crate) fn start(pool: &Pool, name: &str, queue: usize) -> Self {
        let (node, gate, path) = (&pool[name], Gate::closed(), format!("/unfinished/{name}"));
        pool.origin.on(&path, Reply::fresh("top").then_wait_at(&gate).then(vec![b'~'; LARGE]));
        pool.origin.on("/long-page", Reply::large("text/html"));
        let holder = node.request("GET", &path).send().head();
        let waiting = (0..queue).map(|_| node.request("GET", "/long-page").send()).collect();
        until_queue_is(node, queue);
        Self { gate, waiting, _holder: holder }
    }

    /// Frees the slot, and checks that those who waited are served where they asked.
    #[track_caller]
    pub(crate) fn clear(self) {
        self.gate.open();
        for visitor in self.waiting {
            assert_eq!(visitor.finish().text().len(), LARGE);
        }
    }
}

#[track_caller]
pub(crate) fn until_queue_is(node: &Node, length: usize) {
    let what = format!("the queue at {}", node.name);
    until_eq(&what, || node.metric("floodway_queue_length") as usize, length);
}

//! What a proxy needs from the rest of its node.

use std::io;
use std::sync::Arc;

use floodway_http::net::Stream;
use floodway_overlay::{NodeId, ObjectId, Purge, Task, TaskId, Turn, Wanted};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

/// The other nodes.
pub trait Pool: Send + Sync + 'static {
    /// The live proxies in the order of their names, this one included.
    fn proxies(&self) -> Arc<[NodeId]>;

    /// Looks for a nearby proxy with a fresh copy, and gives up soon.
    fn search(&self, object: ObjectId) -> BoxFuture<'_, Option<NodeId>>;

    /// Where a miss goes next, of the proxies `above` this one, the home first.
    fn next_hop(&self, above: &[NodeId]) -> Option<NodeId>;

    /// Has the neighbours told to [`Proxy::credit`](crate::proxy::Proxy::credit) demand that went to `next`.
    fn credit(&self, wanted: &Wanted, weight: u32, next: &NodeId);

    /// Opens a private connection, which that node gives to [`Proxy::serve_peer`](crate::proxy::Proxy::serve_peer).
    fn connect<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, io::Result<Box<dyn Stream>>>;

    /// Resolves when `node` is dead or frozen. One that is waiting for the origin is neither.
    fn silent<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()>;

    /// Has the other nodes told to [`Proxy::outdate`](crate::proxy::Proxy::outdate) an object, if they can be.
    fn outdate(&self, object: ObjectId);

    /// Purges every live node, this one included, and says whether all have confirmed it.
    fn purge(&self, purge: Purge) -> BoxFuture<'_, bool>;

    /// Queues a large response, while `sending` others wait for the uplink.
    fn arrive(&self, task: Task, sending: usize) -> (TaskId, oneshot::Receiver<Turn>);

    /// Gives a large response a slot, if it would neither wait nor be handed over.
    fn begin_if_at_ease(&self, sending: usize) -> Option<TaskId>;

    /// Takes a response out of the queue, or out of its slot.
    fn finish(&self, task: TaskId, sending: usize);
}

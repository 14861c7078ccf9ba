//! DNS over UDP: threads that answer in batches, with no queue but the socket's own.
//!
//! Nearly all of a query's cost is in the kernel, and a batch saves the wake-ups. The runtime's
//! poller would wake for every packet, even while a batch builds up, so these threads block on the
//! socket instead. That also keeps the runtime's workers free for other tasks during a flood.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::debug;

use super::udp_port::{Batch, UdpPort};
use crate::answer::packet_cache::PacketCache;
use crate::server::Server;

/// The most threads for one socket. They come from the runtime's blocking pool, which is shared.
const MAX_THREADS: usize = 8;

/// After a wake-up that brought several queries, a thread waits this long for more, like the
/// interrupt coalescing of a network card. A single query never causes this wait.
const COALESCING_DELAY: Duration = Duration::from_micros(250);

/// The pause after a failed receive, so that a lasting error does not cause a busy loop.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

struct Shared {
    server: Server,
    port: UdpPort,
    /// Held by the one thread that receives. If all threads received, each would get small batches.
    receiving: Mutex<()>,
}

/// Closes the port to end the threads, since blocking threads cannot be aborted.
struct CloseOnDrop(Arc<Shared>);

/// Answers queries until the future is dropped.
pub async fn serve(server: Server, port: UdpPort) {
    let shared = CloseOnDrop(Arc::new(Shared { server, port, receiving: Mutex::default() }));
    let mut threads = JoinSet::new();
    for _ in 0..Handle::current().metrics().num_workers().min(MAX_THREADS) {
        let shared = shared.0.clone();
        threads.spawn_blocking(move || shared.run());
    }
    threads.join_all().await;
}

impl Shared {
    fn run(&self) {
        let (mut batch, mut cache, mut receiving) = (Batch::new(), PacketCache::default(), None);
        loop {
            receiving.get_or_insert_with(|| self.receiving.lock());
            if self.port.is_closed() {
                return;
            }
            if let Err(error) = self.port.receive(&mut batch) {
                debug!(%error, "cannot receive a DNS query");
                thread::sleep(ERROR_PAUSE);
                continue;
            }
            if batch.is_full() {
                // More are waiting, so another thread can start on them.
                receiving = None;
            }
            for (query, client, reply) in batch.exchanges() {
                self.server.reply_over_udp(query, client, &mut cache, reply);
            }
            self.port.send(&mut batch);
            if batch.len() > 1 && !batch.is_full() {
                thread::sleep(COALESCING_DELAY);
            }
        }
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.port.close();
    }
}

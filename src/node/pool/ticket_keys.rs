//! The pool's part in TLS session tickets.

use std::sync::Arc;

use floodway_overlay::{TICKET_ROTATION, TicketKey};
use floodway_proxies::Proxy;
use tokio::time::interval;

use super::Pool;

impl Pool {
    /// Makes a new key at once and then regularly, and keeps `proxy` supplied with every node's.
    ///
    /// It starts again at each reload, which may have shut out a node that knows the last key.
    pub(in crate::node) async fn supply_ticket_keys(self, proxy: Arc<Proxy>) {
        let mut ring = self.0.feeds.ticket_keys.subscribe();
        let mut rotations = interval(TICKET_ROTATION);
        loop {
            tokio::select! {
                _ = rotations.tick() => {
                    self.act(|core, now| core.member.rotate_ticket_key(now, TicketKey(rand::random())));
                }
                Ok(()) = ring.changed() => {
                    let ring = ring.borrow_and_update().clone();
                    proxy.set_ticket_keys(&ring);
                }
            }
        }
    }
}

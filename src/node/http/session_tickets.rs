//! Supplies the keys of TLS session tickets.

use std::sync::Arc;

use floodway_overlay::protocol::ticket_keys::TicketKey;
use floodway_overlay::ticket_keys::TICKET_ROTATION;
use floodway_proxies::server::Server;
use tokio::time::interval;

use crate::node::pool::Pool;

/// Makes a new key at once and then regularly, and gives every node's keys to `server`.
///
/// It starts again at each reload, which may have shut out a node that knows the last key.
pub(crate) async fn supply_keys(pool: Pool, server: Arc<Server>) {
    let mut ring = pool.feeds().ticket_keys.subscribe();
    let mut rotations = interval(TICKET_ROTATION);
    loop {
        tokio::select! {
            _ = rotations.tick() => {
                pool.tell(|driver, now| driver.member.rotate_ticket_key(now, TicketKey(rand::random())));
            }
            Ok(()) = ring.changed() => {
                let ring = ring.borrow_and_update().clone();
                server.set_ticket_keys(&ring);
            }
        }
    }
}

//! DNS over UDP: one loop for each worker thread, and no queue but the socket's own.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::debug;

use crate::{Server, UdpPort};

/// Far longer than any real query. What goes beyond it is cut off, and reads as damaged.
const MAX_QUERY: usize = 4096;

/// After a failed receive, so that a lasting fault does not spin.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

pub(crate) async fn serve(server: Server, port: UdpPort) {
    let port = Arc::new(port);
    let workers = Handle::current().metrics().num_workers();
    let loops: JoinSet<_> = (0..workers).map(|_| answer(server.clone(), port.clone())).collect();
    loops.join_all().await;
}

async fn answer(server: Server, port: Arc<UdpPort>) {
    let mut packet = vec![0; MAX_QUERY];
    loop {
        match port.receive(&mut packet).await {
            Ok((len, ends)) => {
                if let Some(reply) = server.reply_over_udp(&packet[..len], ends.client.ip())
                    && let Err(error) = port.send(&reply, &ends).await
                {
                    debug!(client = %ends.client, %error, "cannot send a DNS reply");
                }
            }
            Err(error) => {
                debug!(%error, "cannot receive a DNS query");
                tokio::time::sleep(ERROR_PAUSE).await;
            }
        }
    }
}

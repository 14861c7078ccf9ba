//! A slow link between two groups of nodes: a relay that delays every byte, and counts the bytes.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::pool::POOL_FILE;
use super::tls::runtime;
use super::{Node, OVERLAY_PORT, Pool};

/// The other group reaches a node at a relay, whose address is the node's plus this.
const RELAY_OFFSET: u32 = 100;

pub(crate) struct DelayedLink {
    bytes: Arc<AtomicUsize>,
    _runtime: Runtime,
}

impl DelayedLink {
    /// Starts both groups. Each has a pool file that gives the relays' addresses for the other
    /// group.
    pub(crate) fn start(pool: &Pool, groups: [&str; 2], each_way: Duration) -> Self {
        let (runtime, bytes) = (runtime(), Arc::default());
        for node in pool.nodes() {
            let listener = runtime.block_on(TcpListener::bind((relay_address(node), OVERLAY_PORT)));
            runtime.spawn(relay(
                listener.unwrap(),
                (node.ip, OVERLAY_PORT).into(),
                each_way,
                Arc::clone(&bytes),
            ));
        }
        for (near, far) in [(groups[0], groups[1]), (groups[1], groups[0])] {
            let moved = |text: String, node: &Node| {
                text.replace(
                    &format!("address: {},", node.ip),
                    &format!("address: {},", relay_address(node)),
                )
            };
            let text =
                pool.each(far).fold(fs::read_to_string(pool.path(POOL_FILE)).unwrap(), moved);
            let file = format!("{}.yaml", near.replace(' ', "-"));
            fs::write(pool.path(&file), text).unwrap();
            pool.each(near).for_each(|node| node.start_from(&file));
        }
        pool.settle();
        Self { bytes, _runtime: runtime }
    }

    /// Returns how many bytes have crossed, in both directions together.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }
}

fn relay_address(node: &Node) -> Ipv4Addr {
    let IpAddr::V4(address) = node.ip else { panic!("{} has no IPv4 address", node.name) };
    Ipv4Addr::from_bits(address.to_bits() + RELAY_OFFSET)
}

async fn relay(listener: TcpListener, to: SocketAddr, delay: Duration, bytes: Arc<AtomicUsize>) {
    while let Ok((near, _)) = listener.accept().await {
        let Ok(far) = TcpStream::connect(to).await else { continue };
        let [near, far] = [near, far].map(|socket| {
            let _ = socket.set_nodelay(true);
            socket.into_split()
        });
        tokio::spawn(carry(near.0, far.1, delay, bytes.clone()));
        tokio::spawn(carry(far.0, near.1, delay, bytes.clone()));
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    bytes: Arc<AtomicUsize>,
) -> io::Result<()> {
    let (send, mut under_way) = mpsc::channel(1024);
    tokio::spawn(async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer).await
            && send.send((Instant::now() + delay, buffer[..count].to_vec())).await.is_ok()
        {
            bytes.fetch_add(count, Relaxed);
        }
    });
    while let Some((due, piece)) = under_way.recv().await {
        sleep_until(due).await;
        to.write_all(&piece).await?;
    }
    Ok(())
}

//! DNS over TCP (RFC 7766): pipelined queries, on connections bounded in number and in time.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use crate::answer::rate_limit::network;
use crate::server::Server;

/// The limit for one listener. A connection buffers one query, of 64 KiB at most.
const MAX_CONNECTIONS: usize = 256;

/// The longest wait between two queries.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The longest time from a query's first byte to its reply's last byte, so that a slow client
/// cannot hold a connection.
pub(crate) const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(4);

/// The pause after a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Failed accepts cause at most one warning in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The most file descriptors that the connections of one listener can use.
pub const DESCRIPTORS_PER_LISTENER: usize = MAX_CONNECTIONS + 1;

/// Answers queries until the future is dropped, which also closes its connections.
pub async fn serve(server: Server, listener: TcpListener) {
    serve_with_limit(server, listener, MAX_CONNECTIONS).await;
}

pub(crate) async fn serve_with_limit(server: Server, listener: TcpListener, limit: usize) {
    let mut connections = Connections::default();
    let mut warned: Option<Instant> = None;
    loop {
        match listener.accept().await {
            Ok((socket, client)) => {
                connections.make_room(limit).await;
                connections.open(server.clone(), socket, client.ip());
            }
            Err(error) => {
                if warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                    warned = Some(Instant::now());
                    warn!(%error, "cannot accept on the DNS port; check the open-file limit");
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

#[derive(Default)]
struct Connections {
    tasks: JoinSet<()>,
    open: HashMap<task::Id, Connection>,
}

struct Connection {
    task: AbortHandle,
    network: IpAddr,
    idle_since: Arc<Mutex<Instant>>,
}

impl Connections {
    fn open(&mut self, server: Server, socket: TcpStream, client: IpAddr) {
        let idle_since = Arc::new(Mutex::new(Instant::now()));
        let shared = idle_since.clone();
        let task = self.tasks.spawn(async move {
            let serving = async {
                socket.set_nodelay(true)?;
                serve_connection(&server, socket, client, || *shared.lock() = Instant::now()).await
            };
            if let Err(error) = serving.await {
                debug!(%error, "closed a DNS connection");
            }
        });
        self.open.insert(task.id(), Connection { task, network: network(client), idle_since });
    }

    /// Closes a connection if the limit is reached. Refusing the new connection instead would let
    /// idle clients shut everyone out.
    async fn make_room(&mut self, limit: usize) {
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.forget(ended);
        }
        if self.open.len() >= limit
            && let Some(connection) = self.eviction_candidate().and_then(|id| self.open.remove(&id))
        {
            connection.task.abort();
            // The socket closes only when its task next runs. Wait for that, or a flood would open
            // sockets faster than they close.
            while !connection.task.is_finished()
                && let Some(ended) = self.tasks.join_next_with_id().await
            {
                self.forget(ended);
            }
        }
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.open.remove(&ended.map_or_else(|aborted| aborted.id(), |(id, ())| id));
    }

    /// Chooses the connection that has been idle longest, in the network that has the most
    /// connections. So a client that opens many connections closes only its own.
    fn eviction_candidate(&self) -> Option<task::Id> {
        let mut per_network = HashMap::<IpAddr, usize>::new();
        self.open.values().for_each(|open| *per_network.entry(open.network).or_default() += 1);
        let rank =
            |open: &Connection| (Reverse(per_network[&open.network]), *open.idle_since.lock());
        self.open.iter().min_by_key(|(_, open)| rank(open)).map(|(&id, _)| id)
    }
}

/// Answers queries in order, until the client leaves, stalls or sends what is not a query.
pub(crate) async fn serve_connection(
    server: &Server,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: IpAddr,
    on_query: impl Fn(),
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while !timeout(IDLE_TIMEOUT, stream.fill_buf()).await??.is_empty() {
        let exchange = async {
            let mut query = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut query).await?;
            on_query();
            let reply = server.reply_over_tcp(&query, client).ok_or(io::ErrorKind::InvalidData)?;
            stream.write_all(&framed(&reply)?).await
        };
        timeout(EXCHANGE_TIMEOUT, exchange).await??;
    }
    Ok(())
}

/// Puts the length before the message, so that both leave in one segment (RFC 7766 section 8).
pub(crate) fn framed(message: &[u8]) -> io::Result<Vec<u8>> {
    let len = u16::try_from(message.len()).map_err(io::Error::other)?;
    Ok([&len.to_be_bytes(), message].concat())
}

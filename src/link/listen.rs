//! Accepts members on the overlay port, and turns strangers away.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::net::drain::{Drain, OpenConnection};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinError, JoinSet, yield_now};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::server::StartHandshake;
use tracing::{debug, warn};

use super::client_hello::read_client_hello;
use super::{Credentials, Dialer, Identity, Purpose, Refusals, Stream};
use crate::process::descriptor_limit;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// When members' handshakes fill the limit: how long to wait for one to finish before one is
/// closed.
const MEMBER_GRACE: Duration = Duration::from_secs(1);

/// Accepted connections, for each purpose, that the node has not picked up yet.
const BACKLOG: usize = 256;

/// The pause after a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Outsiders can cause at most one warning of each kind in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The limit on handshakes in progress, for each listening address.
pub(crate) fn max_pending() -> usize {
    (descriptor_limit() / 16).clamp(8, 256)
}

/// A connection from someone who has the secret.
pub(crate) struct Accepted {
    pub(crate) caller: Identity,
    pub(crate) stream: Stream,
    /// Whoever keeps this makes a stop or a restart wait for the connection.
    pub(crate) open: OpenConnection,
}

/// Accepted connections, by purpose. If a receiver is dropped, connections with its purpose are
/// closed.
pub(crate) struct Incoming {
    pub(crate) control: mpsc::Receiver<Accepted>,
    pub(crate) http: mpsc::Receiver<Accepted>,
    pub(crate) command: mpsc::Receiver<Accepted>,
    pub(crate) files: mpsc::Receiver<Accepted>,
    pub(crate) store: mpsc::Receiver<Accepted>,
    pub(crate) peer: mpsc::Receiver<Accepted>,
    pub(crate) refusals: Refusals,
}

/// Accepts the callers that `dialer` trusts, in tasks on the current runtime, until all the
/// receivers are dropped.
pub(crate) fn listen(
    sockets: impl IntoIterator<Item = TcpListener>,
    dialer: &Dialer,
    drain: &Arc<Drain>,
) -> Incoming {
    let channels = Purpose::ALL.map(|_| mpsc::channel(BACKLOG));
    let (senders, refusals) =
        (Senders(channels.each_ref().map(|it| it.0.clone())), Refusals::new());
    for socket in sockets {
        let listener = Listener {
            dialer: dialer.clone(),
            senders: senders.clone(),
            refusals: refusals.clone(),
            limit: max_pending(),
            handshakes: JoinSet::new(),
            oldest_first: Vec::new(),
            strangers: LogThrottle::default(),
            failed_accepts: LogThrottle::default(),
        };
        tokio::spawn(listener.run(socket, drain.clone()));
    }
    let [control, http, command, files, store, peer] = channels.map(|(_, receiver)| receiver);
    Incoming { control, http, command, files, store, peer, refusals }
}

/// The sending ends of [`Incoming`], in the order of the purposes.
#[derive(Clone)]
struct Senders([mpsc::Sender<Accepted>; Purpose::ALL.len()]);

impl Senders {
    fn deliver(&self, purpose: Purpose, accepted: Accepted) {
        if let Err(error) = self.0[purpose as usize].try_send(accepted) {
            debug!(?purpose, %error, "hung up on a member");
        }
    }

    async fn closed(&self) {
        for sender in &self.0 {
            sender.closed().await;
        }
    }
}

type Handshake = (SocketAddr, io::Result<(Purpose, Accepted)>);

struct Listener {
    dialer: Dialer,
    senders: Senders,
    refusals: Refusals,
    limit: usize,
    handshakes: JoinSet<Handshake>,
    oldest_first: Vec<Pending>,
    strangers: LogThrottle,
    failed_accepts: LogThrottle,
}

/// A handshake in progress.
struct Pending {
    task: AbortHandle,
    is_from_a_members_address: bool,
    has_pool_name: Arc<AtomicBool>,
}

impl Pending {
    /// How likely the caller is to be a member. Neither sign is proof: the pool name travels in
    /// clear text, and an address can be shared.
    fn member_score(&self) -> u8 {
        u8::from(self.is_from_a_members_address) + u8::from(self.has_pool_name.load(Relaxed))
    }
}

impl Listener {
    async fn run(mut self, socket: TcpListener, drain: Arc<Drain>) {
        loop {
            tokio::select! {
                arrival = drain.accept(&socket) => match arrival {
                    Ok((socket, from, open)) => {
                        self.make_room().await;
                        self.start_handshake(socket, from, open);
                    }
                    Err(error) => self.pause_after(&error).await,
                },
                Some(ended) = self.handshakes.join_next() => self.finish(ended),
                () = self.senders.closed() => return,
            }
        }
    }

    /// At the limit, closes the oldest of the handshakes with the lowest [`Pending::member_score`].
    /// So strangers push out each other, and not members.
    async fn make_room(&mut self) {
        if self.reap_finished() >= self.limit {
            // The newest handshakes may not have run yet, and so have not shown their pool name.
            yield_now().await;
        }
        // A burst of members is not a flood. The next ones can wait in the kernel's queue.
        while self.reap_finished() >= self.limit
            && self.oldest_first.iter().filter(|it| it.has_pool_name.load(Relaxed)).count() * 4
                > self.limit
            && let Ok(Some(ended)) = timeout(MEMBER_GRACE, self.handshakes.join_next()).await
        {
            self.finish(ended);
        }
        let by_age = 0..self.oldest_first.len();
        if by_age.len() >= self.limit
            && let Some(least) = by_age.min_by_key(|&n| self.oldest_first[n].member_score())
        {
            let task = self.oldest_first.remove(least).task;
            task.abort();
            // The socket closes only when the aborted task is next polled. Wait for that, or a
            // flood would open sockets faster than they close.
            while !task.is_finished()
                && let Some(ended) = self.handshakes.join_next().await
            {
                self.finish(ended);
            }
        }
    }

    /// Collects the finished handshakes, and returns how many are still in progress.
    fn reap_finished(&mut self) -> usize {
        while let Some(ended) = self.handshakes.try_join_next() {
            self.finish(ended);
        }
        self.oldest_first.retain(|pending| !pending.task.is_finished());
        self.oldest_first.len()
    }

    fn finish(&mut self, ended: Result<Handshake, JoinError>) {
        match ended {
            Ok((_, Ok((purpose, accepted)))) => self.senders.deliver(purpose, accepted),
            Ok((from, Err(error))) => self.record_failure(from, &error),
            Err(_aborted) => {}
        }
    }

    fn start_handshake(&mut self, socket: TcpStream, from: SocketAddr, open: OpenConnection) {
        // Without this, a slow handshake could succeed with a secret that has since been withdrawn.
        let withdrawn = self.dialer.secret_withdrawn();
        let (members, has_pool_name) = (self.dialer.members(), Arc::<AtomicBool>::default());
        let is_from_a_members_address = members.hosts.contains(&from.ip().to_canonical());
        let flag = has_pool_name.clone();
        let task = self.handshakes.spawn(async move {
            let handshake = handshake(&members.credentials, socket, open, &flag);
            let handshake = timeout(HANDSHAKE_TIMEOUT, handshake);
            let outcome = tokio::select! {
                biased;
                () = withdrawn => Err(io::Error::other("the pool's secret has changed")),
                outcome = handshake => outcome.unwrap_or_else(|late| Err(late.into())),
            };
            (from, outcome)
        });
        self.oldest_first.push(Pending { task, is_from_a_members_address, has_pool_name });
    }

    async fn pause_after(&mut self, error: &io::Error) {
        if let Some(times) = self.failed_accepts.count() {
            warn!(%error, times, "cannot accept on the overlay port; check the open-file limit");
        }
        sleep(ACCEPT_PAUSE).await;
    }

    fn record_failure(&mut self, from: SocketAddr, error: &io::Error) {
        // A port check, or a member that reached another of our addresses first, just hangs up.
        if error.kind() != io::ErrorKind::InvalidData {
            return debug!(%from, %error, "a caller left the overlay port without a handshake");
        }
        // Only a caller who has the pool name gets as far as its purpose. That caller logs the
        // failure itself.
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
        if cause == Some(&rustls::Error::NoApplicationProtocol) {
            return self.refusals.purposes.inc();
        }
        self.refusals.strangers.inc();
        if let Some(times) = self.strangers.count() {
            warn!(%from, times, "turned away a caller; if it is a member, check its secret_file");
        }
    }
}

async fn handshake(
    credentials: &Credentials,
    mut socket: TcpStream,
    open: OpenConnection,
    has_pool_name: &AtomicBool,
) -> io::Result<(Purpose, Accepted)> {
    socket.set_nodelay(true)?;
    let hello = read_client_hello(&mut socket).await?;
    has_pool_name.store(credentials.has_pool_name(&hello.client_hello()), Relaxed);
    let stream =
        StartHandshake::from_parts(hello, socket).into_stream(credentials.server()).await?;
    let (socket, session) = stream.get_ref();
    let (purpose, caller) = (session.alpn_protocol().and_then(Purpose::from_alpn))
        .zip(Identity::of_remote(session))
        .ok_or_else(|| io::Error::other("it gave no purpose or no name"))?;
    purpose.set_keepalive(socket)?;
    Ok((purpose, Accepted { caller, stream: stream.into(), open }))
}

/// Keeps a repeated event from flooding the log.
#[derive(Default)]
struct LogThrottle {
    quiet_until: Option<Instant>,
    unreported: u64,
}

impl LogThrottle {
    /// Counts an event. When a warning is due, returns the number of events since the last warning.
    fn count(&mut self) -> Option<u64> {
        self.unreported += 1;
        let now = Instant::now();
        if self.quiet_until.is_some_and(|until| now < until) {
            return None;
        }
        self.quiet_until = Some(now + WARNING_INTERVAL);
        Some(std::mem::take(&mut self.unreported))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn repeats_are_summed_into_the_next_warning() {
        let mut throttle = LogThrottle::default();
        assert_eq!([(); 3].map(|()| throttle.count()), [Some(1), None, None]);
        tokio::time::advance(WARNING_INTERVAL).await;
        assert_eq!(throttle.count(), Some(3));
    }
}

//! Accepts members on the overlay port, and turns strangers away.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinError, JoinSet, yield_now};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::server::StartHandshake;
use tracing::{debug, warn};

use super::hello::read_hello;
use super::{Credentials, Dialer, Identity, Purpose, Refusals, Stream};
use crate::process::descriptor_limit;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// For one of many members' handshakes to end, before one of them has to make way.
const MEMBERS_WAIT: Duration = Duration::from_secs(1);

/// Members' connections, for each purpose, that the node has yet to pick up.
const BACKLOG: usize = 256;

/// After a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Outsiders can cause at most one warning of each kind in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Handshakes in progress on one address.
pub(crate) fn max_pending() -> usize {
    (descriptor_limit() / 16).clamp(8, 256)
}

/// A connection from someone who has the secret.
pub(crate) struct Accepted {
    pub(crate) caller: Identity,
    pub(crate) stream: Stream,
}

/// Accepted connections, by purpose. Dropping a receiver hangs up on callers with that purpose.
pub(crate) struct Incoming {
    pub(crate) control: mpsc::Receiver<Accepted>,
    pub(crate) http: mpsc::Receiver<Accepted>,
    pub(crate) command: mpsc::Receiver<Accepted>,
    pub(crate) files: mpsc::Receiver<Accepted>,
    pub(crate) store: mpsc::Receiver<Accepted>,
    pub(crate) peer: mpsc::Receiver<Accepted>,
    pub(crate) refusals: Refusals,
}

/// Accepts those whom `dialer` trusts, in the background, until all its receivers are dropped.
pub(crate) fn listen(sockets: impl IntoIterator<Item = TcpListener>, dialer: &Dialer) -> Incoming {
    let channels = Purpose::ALL.map(|_| mpsc::channel(BACKLOG));
    let (outlets, refusals) =
        (Outlets(channels.each_ref().map(|it| it.0.clone())), Refusals::new());
    for socket in sockets {
        let listener = Listener {
            dialer: dialer.clone(),
            outlets: outlets.clone(),
            refusals: refusals.clone(),
            limit: max_pending(),
            handshakes: JoinSet::new(),
            oldest_first: Vec::new(),
            strangers: Throttle::default(),
            failed_accepts: Throttle::default(),
        };
        tokio::spawn(listener.run(socket));
    }
    let [control, http, command, files, store, peer] = channels.map(|(_, receiver)| receiver);
    Incoming { control, http, command, files, store, peer, refusals }
}

/// The sending ends of [`Incoming`], in the order of the purposes.
#[derive(Clone)]
struct Outlets([mpsc::Sender<Accepted>; Purpose::ALL.len()]);

impl Outlets {
    fn hand_out(&self, purpose: Purpose, accepted: Accepted) {
        if let Err(error) = self.0[purpose as usize].try_send(accepted) {
            debug!(?purpose, %error, "hung up on a member");
        }
    }

    async fn closed(&self) {
        for outlet in &self.0 {
            outlet.closed().await;
        }
    }
}

type Handshake = (SocketAddr, io::Result<(Purpose, Accepted)>);

struct Listener {
    dialer: Dialer,
    outlets: Outlets,
    refusals: Refusals,
    limit: usize,
    handshakes: JoinSet<Handshake>,
    oldest_first: Vec<Pending>,
    strangers: Throttle,
    failed_accepts: Throttle,
}

struct Pending {
    task: AbortHandle,
    is_from_a_members_address: bool,
    has_knocked: Arc<AtomicBool>,
}

impl Pending {
    /// Neither sign is proof: the knock can be overheard, and an address can be shared.
    fn signs_of_membership(&self) -> u8 {
        u8::from(self.is_from_a_members_address) + u8::from(self.has_knocked.load(Relaxed))
    }
}

impl Listener {
    async fn run(mut self, socket: TcpListener) {
        loop {
            tokio::select! {
                arrival = socket.accept() => match arrival {
                    Ok((socket, from)) => {
                        self.make_room().await;
                        self.greet(socket, from);
                    }
                    Err(error) => self.recover(&error).await,
                },
                Some(ended) = self.handshakes.join_next() => self.conclude(ended),
                () = self.outlets.closed() => return,
            }
        }
    }

    /// The oldest of those least like a member makes way, so that strangers push out each other.
    async fn make_room(&mut self) {
        if self.clear_away() >= self.limit {
            // The latest may not have had their turn to be read yet.
            yield_now().await;
        }
        // A burst of members is not a flood. The next ones can wait in the kernel's queue.
        while self.clear_away() >= self.limit
            && self.oldest_first.iter().filter(|it| it.has_knocked.load(Relaxed)).count() * 4
                > self.limit
            && let Ok(Some(ended)) = timeout(MEMBERS_WAIT, self.handshakes.join_next()).await
        {
            self.conclude(ended);
        }
        let by_age = 0..self.oldest_first.len();
        if by_age.len() >= self.limit
            && let Some(least) = by_age.min_by_key(|&n| self.oldest_first[n].signs_of_membership())
        {
            let task = self.oldest_first.remove(least).task;
            task.abort();
            // Its socket closes only when its task is next run, which a flood would outpace.
            while !task.is_finished()
                && let Some(ended) = self.handshakes.join_next().await
            {
                self.conclude(ended);
            }
        }
    }

    /// Says how many are still trying.
    fn clear_away(&mut self) -> usize {
        while let Some(ended) = self.handshakes.try_join_next() {
            self.conclude(ended);
        }
        self.oldest_first.retain(|pending| !pending.task.is_finished());
        self.oldest_first.len()
    }

    fn conclude(&mut self, ended: Result<Handshake, JoinError>) {
        match ended {
            Ok((_, Ok((purpose, accepted)))) => self.outlets.hand_out(purpose, accepted),
            Ok((from, Err(error))) => self.note_failure(from, &error),
            Err(_made_way) => {}
        }
    }

    fn greet(&mut self, socket: TcpStream, from: SocketAddr) {
        // Without this, a handshake that is drawn out would outlive the secret that it began with.
        let withdrawn = self.dialer.withdraws_a_secret();
        let (directory, has_knocked) = (self.dialer.directory(), Arc::<AtomicBool>::default());
        let is_from_a_members_address = directory.hosts.contains(&from.ip().to_canonical());
        let knocked = has_knocked.clone();
        let task = self.handshakes.spawn(async move {
            let handshake = handshake(&directory.credentials, socket, &knocked);
            let handshake = timeout(HANDSHAKE_TIMEOUT, handshake);
            let outcome = tokio::select! {
                biased;
                () = withdrawn => Err(io::Error::other("the pool's secret has changed")),
                outcome = handshake => outcome.unwrap_or_else(|late| Err(late.into())),
            };
            (from, outcome)
        });
        self.oldest_first.push(Pending { task, is_from_a_members_address, has_knocked });
    }

    async fn recover(&mut self, error: &io::Error) {
        if let Some(times) = self.failed_accepts.count() {
            warn!(%error, times, "cannot accept on the overlay port; check the open-file limit");
        }
        sleep(ACCEPT_PAUSE).await;
    }

    fn note_failure(&mut self, from: SocketAddr, error: &io::Error) {
        // A port check, or a member that reached another of our addresses first, just hangs up.
        if error.kind() != io::ErrorKind::InvalidData {
            return debug!(%from, %error, "a caller left the overlay port without a handshake");
        }
        // Only a caller who has knocked gets as far as its purpose. It says so in its own log.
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
    has_knocked: &AtomicBool,
) -> io::Result<(Purpose, Accepted)> {
    socket.set_nodelay(true)?;
    let hello = read_hello(&mut socket).await?;
    has_knocked.store(credentials.is_knock(&hello.client_hello()), Relaxed);
    let stream =
        StartHandshake::from_parts(hello, socket).into_stream(credentials.server()).await?;
    let (socket, session) = stream.get_ref();
    let (purpose, caller) = (session.alpn_protocol().and_then(Purpose::of))
        .zip(Identity::of_peer(session))
        .ok_or_else(|| io::Error::other("it gave no purpose or no name"))?;
    purpose.watch(socket)?;
    Ok((purpose, Accepted { caller, stream: stream.into() }))
}

/// Keeps a repeated event from flooding the log.
#[derive(Default)]
struct Throttle {
    quiet_until: Option<Instant>,
    unreported: u64,
}

impl Throttle {
    /// Counts an event. When a warning is due, gives the number of events since the last.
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
        let mut throttle = Throttle::default();
        assert_eq!([(); 3].map(|()| throttle.count()), [Some(1), None, None]);
        tokio::time::advance(WARNING_INTERVAL).await;
        assert_eq!(throttle.count(), Some(3));
    }
}

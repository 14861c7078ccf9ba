//! Accepts members on the overlay port, and turns strangers away.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::{Dialer, Identity, Purpose, Stream};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Handshakes in progress. The oldest makes way, so idle strangers cannot keep a member out.
pub(super) const MAX_PENDING: usize = 256;

/// Members' connections, for each purpose, that the node has yet to pick up.
const BACKLOG: usize = 1024;

/// After a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Outsiders can cause at most one warning of each kind in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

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
}

/// Accepts those whom `dialer` trusts, in the background, until all three receivers are dropped.
pub(crate) fn listen(sockets: impl IntoIterator<Item = TcpListener>, dialer: &Dialer) -> Incoming {
    let [control, http, command] = [(); 3].map(|()| mpsc::channel(BACKLOG));
    let outlets = Outlets([control.0, http.0, command.0]);
    for socket in sockets {
        let listener = Listener {
            dialer: dialer.clone(),
            handshakes: JoinSet::new(),
            oldest_first: VecDeque::new(),
            strangers: Throttle::default(),
            failed_accepts: Throttle::default(),
        };
        tokio::spawn(listener.run(socket, outlets.clone()));
    }
    Incoming { control: control.1, http: http.1, command: command.1 }
}

/// The sending ends of [`Incoming`].
#[derive(Clone)]
struct Outlets([mpsc::Sender<Accepted>; 3]);

impl Outlets {
    fn hand_out(&self, purpose: Purpose, accepted: Accepted) {
        let [control, http, command] = &self.0;
        let outlet = match purpose {
            Purpose::Control => control,
            Purpose::Http => http,
            Purpose::Command => command,
        };
        if let Err(error) = outlet.try_send(accepted) {
            debug!(?purpose, %error, "hung up on a member");
        }
    }

    async fn closed(&self) {
        for outlet in &self.0 {
            outlet.closed().await;
        }
    }
}

struct Listener {
    dialer: Dialer,
    handshakes: JoinSet<(SocketAddr, io::Result<(Purpose, Accepted)>)>,
    oldest_first: VecDeque<AbortHandle>,
    strangers: Throttle,
    failed_accepts: Throttle,
}

impl Listener {
    async fn run(mut self, socket: TcpListener, outlets: Outlets) {
        loop {
            tokio::select! {
                arrival = socket.accept() => match arrival {
                    Ok((socket, from)) => self.greet(socket, from),
                    Err(error) => self.recover(&error).await,
                },
                Some(ended) = self.handshakes.join_next() => match ended {
                    Ok((_, Ok((purpose, accepted)))) => outlets.hand_out(purpose, accepted),
                    Ok((from, Err(error))) => self.note_stranger(from, &error),
                    Err(_made_way) => {}
                },
                () = outlets.closed() => return,
            }
        }
    }

    fn greet(&mut self, socket: TcpStream, from: SocketAddr) {
        self.oldest_first.retain(|handshake| !handshake.is_finished());
        if self.oldest_first.len() >= MAX_PENDING
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            oldest.abort();
        }
        // Without this, a handshake that is drawn out would outlive the secret that it began with.
        let withdrawn = self.dialer.withdraws_a_secret();
        let acceptor = self.dialer.directory().credentials.acceptor();
        let handshake = timeout(HANDSHAKE_TIMEOUT, handshake(acceptor, socket));
        self.oldest_first.push_back(self.handshakes.spawn(async move {
            let outcome = tokio::select! {
                biased;
                () = withdrawn => Err(io::Error::other("the pool's secret has changed")),
                outcome = handshake => outcome.unwrap_or_else(|late| Err(late.into())),
            };
            (from, outcome)
        }));
    }

    async fn recover(&mut self, error: &io::Error) {
        if let Some(times) = self.failed_accepts.count() {
            warn!(%error, times, "cannot accept on the overlay port; check the open-file limit");
        }
        sleep(ACCEPT_PAUSE).await;
    }

    fn note_stranger(&mut self, from: SocketAddr, error: &io::Error) {
        // A port check, or a member that reached another of our addresses first, just hangs up.
        if error.kind() != io::ErrorKind::InvalidData {
            debug!(%from, %error, "a caller left the overlay port without a handshake");
        } else if let Some(times) = self.strangers.count() {
            warn!(%from, times, "turned away a caller; if it is a member, check its secret_file");
        }
    }
}

async fn handshake(acceptor: TlsAcceptor, socket: TcpStream) -> io::Result<(Purpose, Accepted)> {
    socket.set_nodelay(true)?;
    let stream = acceptor.accept(socket).await?;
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

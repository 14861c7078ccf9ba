//! Control messages between any two nodes, with the manners of datagrams.
//!
//! Sending never waits, and a message may be lost. A node sends only on connections that it
//! dialled and reads only on those that it accepted, so two nodes never have to agree on one.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::NodeId;
use tokio::io::AsyncReadExt;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{debug, warn};

use super::outbox::Outbox;
use super::{Accepted, Dialer, Identity, Purpose, Stream, frame};

/// Between dials while messages wait. Short, or a restarted node would be taken for dead.
const REDIAL_PAUSE: Duration = Duration::from_millis(200);

/// Messages that the node has yet to read. Beyond this, senders' outboxes fill and drop.
const INBOX: usize = 256;

type Peers = HashMap<NodeId, Arc<Peer>>;
type Inbox = mpsc::Sender<(NodeId, Bytes)>;

/// The sending side. Its connections close when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Mesh {
    peers: Arc<Peers>,
    _tasks: Arc<JoinSet<()>>,
}

impl Mesh {
    /// Joins the nodes that `dialer` knows. The receiver gives each message with its sender.
    pub(crate) fn start(
        dialer: &Dialer,
        control: mpsc::Receiver<Accepted>,
    ) -> (Self, mpsc::Receiver<(NodeId, Bytes)>) {
        let peers = dialer.nodes().map(|node| (node.clone(), Arc::new(Peer::new(node.clone()))));
        let peers = Arc::new(peers.collect::<Peers>());
        let (inbox, received) = mpsc::channel(INBOX);
        let mut tasks = JoinSet::new();
        for peer in peers.values() {
            tasks.spawn(peer.clone().deliver(dialer.clone()));
        }
        tasks.spawn(admit(control, peers.clone(), inbox));
        (Self { peers, _tasks: Arc::new(tasks) }, received)
    }

    pub(crate) fn send(&self, to: &NodeId, message: Bytes) {
        match (self.peers.get(to), frame::check(message.len())) {
            (Some(peer), Ok(())) => peer.outbox.push(message),
            (Some(_), Err(error)) => warn!(%to, %error, "dropped a message"),
            (None, _) => debug!(%to, "dropped a message for a node outside the pool file"),
        }
    }
}

struct Peer {
    node: NodeId,
    outbox: Outbox,
    /// The peer has just dialled us, so it is up.
    called: Notify,
}

impl Peer {
    fn new(node: NodeId) -> Self {
        Self { node, outbox: Outbox::default(), called: Notify::new() }
    }

    /// Keeps a connection to the peer from the moment that there is something to say.
    async fn deliver(self: Arc<Self>, dialer: Dialer) {
        let mut warned = false;
        loop {
            self.outbox.ready().await;
            let called = self.called.notified();
            let dialled = tokio::select! {
                dialled = dialer.dial(&self.node, Purpose::Control) => dialled,
                () = self.overtaken() => continue,
            };
            match dialled {
                Ok(stream) => {
                    warned = false;
                    // The pause runs meanwhile, so it delays only the heir of a short-lived stream.
                    let (error, ()) = tokio::join!(self.pump(stream), sleep(REDIAL_PAUSE));
                    debug!(node = %self.node, %error, "lost a control connection");
                    continue;
                }
                Err(error) if error.is_mismatch() && !warned => {
                    warned = true;
                    warn!("cannot talk to node {}: {error}", self.node);
                }
                Err(error) => debug!(node = %self.node, %error, "cannot dial"),
            }
            tokio::select! {
                () = sleep(REDIAL_PAUSE) => {}
                () = called => {}
            }
        }
    }

    /// The peer called while our own dial hangs: a new SYN beats waiting for a retransmission.
    async fn overtaken(&self) {
        tokio::join!(self.called.notified(), sleep(REDIAL_PAUSE));
    }

    /// Sends until the connection fails.
    async fn pump(&self, mut stream: Stream) -> io::Error {
        loop {
            tokio::select! {
                biased;
                // The peer never writes, so a read ends only with the connection.
                end = stream.read_u8() => {
                    return end.err().unwrap_or_else(|| io::ErrorKind::InvalidData.into());
                }
                () = self.outbox.ready() => {}
            }
            if let Some(message) = self.outbox.pop()
                && let Err(error) = frame::write(&mut stream, &message).await
            {
                return error;
            }
        }
    }
}

/// Reads from the nodes of the pool file, and hangs up on anyone else.
async fn admit(mut control: mpsc::Receiver<Accepted>, peers: Arc<Peers>, inbox: Inbox) {
    let mut readers = JoinSet::new();
    while let Some(Accepted { caller, stream }) = control.recv().await {
        while readers.try_join_next().is_some() {}
        if let Identity::Node(node) = &caller
            && let Some(peer) = peers.get(node)
        {
            peer.called.notify_waiters();
            readers.spawn(receive(node.clone(), stream, inbox.clone()));
        } else {
            debug!("hung up on {caller}, which has the secret but is not in this pool file");
        }
    }
}

async fn receive(from: NodeId, mut stream: Stream, inbox: Inbox) {
    loop {
        match frame::read(&mut stream).await {
            Ok(Some(message)) => {
                if inbox.send((from.clone(), message)).await.is_err() {
                    return;
                }
            }
            Ok(None) => return,
            Err(error) => return debug!(%from, %error, "closed a control connection"),
        }
    }
}

//! Control messages between any two nodes. They behave like datagrams.
//!
//! Sending never waits, and a message may be lost. A node sends only on connections that it dialled
//! and reads only on those that it accepted, so two nodes never have to agree on a connection.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use floodway_overlay::names::NodeId;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use tracing::{debug, warn};

use super::outbox::Outbox;
use super::{Accepted, Dialer, Identity, Purpose, Stream, frame};

/// The pause between dials while messages wait. If it were long, a restarted node would be taken
/// for dead.
const REDIAL_PAUSE: Duration = Duration::from_millis(200);

/// Messages that the node has not read yet. Beyond this, the senders' outboxes fill and drop
/// messages.
const INBOX: usize = 256;

/// Connections that are read from one node. It uses one, but may have tried several addresses at
/// once, or crashed and left some behind. Beyond the limit, the oldest is closed.
const MAX_CONNECTIONS: usize = 4;

type Remotes = ArcSwap<HashMap<NodeId, Arc<Remote>>>;
type Inbox = mpsc::Sender<(NodeId, Bytes)>;

/// The sending side. Its connections close when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Mesh {
    remotes: Arc<Remotes>,
    _tasks: Arc<JoinSet<()>>,
}

impl Mesh {
    /// Starts tasks on the current runtime for the nodes that `dialer` knows. The returned receiver
    /// yields each incoming message with its sender.
    pub(crate) fn start(
        dialer: &Dialer,
        control: mpsc::Receiver<Accepted>,
    ) -> (Self, mpsc::Receiver<(NodeId, Bytes)>) {
        let mut send_tasks =
            SendTasks { dialer: dialer.clone(), remotes: Arc::default(), tasks: HashMap::new() };
        send_tasks.update();
        let (remotes, (inbox, received)) = (send_tasks.remotes.clone(), mpsc::channel(INBOX));
        let mut tasks = JoinSet::new();
        tasks.spawn(send_tasks.follow_changes());
        tasks.spawn(accept(control, dialer.clone(), remotes.clone(), inbox));
        (Self { remotes, _tasks: Arc::new(tasks) }, received)
    }

    pub(crate) fn send(&self, to: &NodeId, message: Bytes) {
        match (self.remotes.load().get(to), frame::check_len(message.len())) {
            (Some(remote), Ok(())) => remote.outbox.push(message),
            (Some(_), Err(error)) => warn!(%to, %error, "dropped a message"),
            (None, _) => debug!(%to, "dropped a message for a node outside the pool file"),
        }
    }
}

/// A task for each node of the pool file, which delivers that node's messages.
struct SendTasks {
    dialer: Dialer,
    remotes: Arc<Remotes>,
    /// Each task has a set of its own, so that dropping the set ends the task.
    tasks: HashMap<NodeId, JoinSet<()>>,
}

impl SendTasks {
    async fn follow_changes(mut self) {
        let mut changes = self.dialer.changes();
        loop {
            self.update();
            // It cannot fail, since `self` holds the sender.
            let _ = changes.changed().await;
        }
    }

    fn update(&mut self) {
        let (nodes, mut remotes) =
            (&self.dialer.members().addresses, HashMap::clone(&self.remotes.load()));
        remotes.retain(|node, _| nodes.contains_key(node));
        self.tasks.retain(|node, _| nodes.contains_key(node));
        for node in nodes.keys() {
            remotes.entry(node.clone()).or_insert_with(|| {
                let remote = Arc::new(Remote::new(node.clone()));
                let task = self.tasks.entry(node.clone()).or_default();
                task.spawn(remote.clone().deliver(self.dialer.clone()));
                remote
            });
        }
        self.remotes.store(Arc::new(remotes));
    }
}

/// Another node of the pool file, and the messages that wait for it.
struct Remote {
    node: NodeId,
    outbox: Outbox,
    /// Notified when that node dials this one, which shows that it is up.
    dialled_us: Notify,
}

impl Remote {
    fn new(node: NodeId) -> Self {
        Self { node, outbox: Outbox::default(), dialled_us: Notify::new() }
    }

    /// Connects when the first message is queued, and connects again whenever that is needed.
    async fn deliver(self: Arc<Self>, dialer: Dialer) {
        let mut warned = false;
        loop {
            self.outbox.ready().await;
            let dialled_us = self.dialled_us.notified();
            let revoked = dialer.revoked(&Identity::Node(self.node.clone()));
            let dialled = tokio::select! {
                dialled = dialer.dial(&self.node, Purpose::Control) => dialled,
                () = self.dialled_us_meanwhile() => continue,
            };
            match dialled {
                Ok(stream) => {
                    warned = false;
                    // The pause runs while the connection lives, so it delays the next dial only if
                    // the connection was short-lived.
                    let (error, ()) =
                        tokio::join!(self.send_until_closed(stream, revoked), sleep(REDIAL_PAUSE));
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
                () = dialled_us => {}
            }
        }
    }

    /// Ends if that node dials this one while our own dial hangs. A new SYN is then quicker than
    /// waiting for a retransmission.
    async fn dialled_us_meanwhile(&self) {
        tokio::join!(self.dialled_us.notified(), sleep(REDIAL_PAUSE));
    }

    /// Sends until the connection fails, or is no longer trusted.
    async fn send_until_closed(
        &self,
        mut stream: Stream,
        revoked: impl Future<Output = ()>,
    ) -> io::Error {
        let mut revoked = pin!(revoked);
        loop {
            tokio::select! {
                biased;
                () = &mut revoked => return io::Error::other("the pool file has changed"),
                // The other node never writes, so a read ends only when the connection does.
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
async fn accept(
    mut control: mpsc::Receiver<Accepted>,
    dialer: Dialer,
    remotes: Arc<Remotes>,
    inbox: Inbox,
) {
    let (mut readers, mut connections) =
        (JoinSet::new(), HashMap::<_, VecDeque<AbortHandle>>::new());
    while let Some(Accepted { caller, stream, .. }) = control.recv().await {
        while readers.try_join_next().is_some() {}
        if let Identity::Node(node) = &caller
            && let Some(remote) = remotes.load().get(node)
        {
            remote.dialled_us.notify_waiters();
            let reading = receive(node.clone(), stream, inbox.clone());
            let revoked = dialer.revoked(&caller);
            let connections = connections.entry(node.clone()).or_default();
            connections.retain(|connection| !connection.is_finished());
            if connections.len() >= MAX_CONNECTIONS
                && let Some(oldest) = connections.pop_front()
            {
                oldest.abort();
            }
            connections.push_back(readers.spawn(async {
                tokio::select! {
                    () = reading => {}
                    () = revoked => {}
                }
            }));
        } else {
            debug!("hung up on {caller}, which has the secret but is not in this pool file");
        }
    }
}

/// A socket is woken only by the runtime on which it was made. That of the listener may be too busy.
fn move_to_this_runtime(stream: &mut Stream) -> io::Result<()> {
    let (socket, _) = stream.get_mut();
    *socket = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
    Ok(())
}

async fn receive(from: NodeId, mut stream: Stream, inbox: Inbox) {
    if let Err(error) = move_to_this_runtime(&mut stream) {
        debug!(%from, %error, "a control connection stays on the listener's runtime");
    }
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

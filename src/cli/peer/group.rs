//! This peer's place in its group: the overlay's [`Group`], run on real time and real sockets.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::{Contact, ObjectId, Time};
use floodway_peer::directory::{Group, GroupMessage, Verdict, Word};
use floodway_peer::proxy::Peer;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, pending};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{debug, info, warn};

use crate::link::rpc::{Client as Lines, Connection};
use crate::link::{Accepted, Dialer, Purpose, rpc};

/// Messages on their way. Any more are dropped, as a network might.
const MAX_SENDING: usize = 1024;
const SENDING_TIME: Duration = Duration::from_secs(4);
const PING_TIME: Duration = Duration::from_millis(2500);
/// To one peer. Each download that is followed as it comes keeps a call waiting.
const MESSAGES_AT_ONCE: usize = 8;
const CALLS_AT_ONCE: usize = 64;

/// Variants are only ever added, and at the end.
#[derive(Serialize, Deserialize)]
enum Frame {
    /// It gets an empty reply.
    Message(Contact, Box<GroupMessage>),
    Call(Bytes),
    Ping,
}

/// Cheap to clone.
#[derive(Clone)]
pub(super) struct Membership(Arc<Shared>);

struct Shared {
    me: Contact,
    started: Instant,
    core: Mutex<Core>,
    /// The group wants to be woken sooner than was planned.
    hurry: Notify,
    dialer: Dialer,
    /// Apart, so that chunks never hold up a message.
    messages: Lines<SocketAddr>,
    calls: Lines<SocketAddr>,
    sending: Arc<Semaphore>,
    /// The log has said why the group cannot be reached, since it was last reached.
    has_complained: AtomicBool,
}

struct Core {
    group: Group,
    askers: HashMap<u64, oneshot::Sender<Verdict>>,
    is_alone: bool,
}

impl Membership {
    pub(super) fn new(me: Contact, seeds: &[SocketAddr], dialer: Dialer) -> Self {
        let group = Group::new(Time::START, me, seeds, rand::random());
        let core = Mutex::new(Core { group, askers: HashMap::new(), is_alone: true });
        let (hurry, has_complained) = Default::default();
        let (messages, calls) = (Lines::new(MESSAGES_AT_ONCE), Lines::new(CALLS_AT_ONCE));
        let (started, sending) = (Instant::now(), Semaphore::new(MAX_SENDING).into());
        Self(Arc::new(Shared {
            me,
            started,
            core,
            hurry,
            dialer,
            messages,
            calls,
            sending,
            has_complained,
        }))
    }

    pub(super) fn as_group(&self) -> Arc<dyn floodway_peer::proxy::Group> {
        Arc::new(self.clone())
    }

    pub(super) async fn run(self, callers: mpsc::Receiver<Accepted>, peer: Arc<Peer>) {
        let membership = self.clone();
        let reply = move |frame| membership.clone().reply(peer.clone(), frame);
        tokio::select! {
            () = rpc::answer_calls(callers, |_| pending(), reply) => {}
            () = self.keep_time() => {}
        }
    }

    async fn keep_time(&self) {
        loop {
            let due = self.0.started + (self.0.core.lock().group.poll_timeout() - Time::START);
            if timeout_at(due, self.0.hurry.notified()).await.is_err() {
                self.act(|core, now| core.group.handle_timeout(now));
            }
        }
    }

    async fn reply(self, peer: Arc<Peer>, frame: Bytes) -> Bytes {
        match postcard::from_bytes(&frame) {
            Ok(Frame::Call(call)) => return peer.answer_call(&call).await,
            Ok(Frame::Message(from, message)) => {
                self.act(|core, now| core.group.handle_message(now, from, *message))
            }
            Ok(Frame::Ping) => {}
            Err(error) => debug!(%error, "skipped a message, perhaps of a newer version"),
        }
        Bytes::new()
    }

    /// Calls the group, and carries out what it then asks for.
    fn act(&self, act: impl FnOnce(&mut Core, Time)) {
        let core = &mut *self.0.core.lock();
        let planned = core.group.poll_timeout();
        act(core, Time::START + self.0.started.elapsed());
        while let Some((to, message)) = core.group.poll_transmit() {
            if let Ok(turn) = self.0.sending.clone().try_acquire_owned() {
                tokio::spawn(self.clone().send(to, message).map(|()| drop(turn)));
            }
        }
        while let Some((ticket, verdict)) = core.group.poll_verdict() {
            core.askers.remove(&ticket).map(|asker| asker.send(verdict).is_ok());
        }
        if core.group.poll_timeout() < planned {
            self.0.hurry.notify_one();
        }
        match (std::mem::replace(&mut core.is_alone, core.group.is_alone()), core.is_alone) {
            (true, false) => info!(event = "joined", "sharing with the group"),
            (false, true) => warn!(event = "alone", "no other peer answers; going on alone"),
            _ => return,
        }
        self.0.has_complained.store(core.is_alone, Relaxed);
    }

    async fn send(self, to: SocketAddr, message: GroupMessage) {
        let frame = Frame::Message(self.0.me, message.into());
        let sent = timeout(SENDING_TIME, self.exchange(&self.0.messages, to, &frame)).await;
        // The group keeps its own time, and has given up on a silent peer by now.
        if let Ok(Err(error)) = sent {
            self.act(|core, now| {
                core.group.handle_unreachable(now, to);
                if core.is_alone && !self.0.has_complained.swap(true, Relaxed) {
                    warn!("cannot join yet, and will keep trying: {error}");
                }
            });
        }
    }

    async fn exchange(
        &self,
        lines: &Lines<SocketAddr>,
        to: SocketAddr,
        frame: &Frame,
    ) -> io::Result<Bytes> {
        let dial = async {
            let stream =
                self.0.dialer.dial_address(to, Purpose::Peer).await.map_err(io::Error::other)?;
            Ok(Connection::new(stream, pending()))
        };
        lines.call(&to, &postcard::to_stdvec(frame).expect("a frame is plain data"), dial).await
    }
}

impl floodway_peer::proxy::Group for Membership {
    fn ask(&self, key: ObjectId, within: Duration) -> BoxFuture<'_, Verdict> {
        let (tell, told) = oneshot::channel();
        self.act(|core, now| drop(core.askers.insert(core.group.ask(now, key, within), tell)));
        told.map(|verdict| verdict.unwrap_or(Verdict::Alone)).boxed()
    }

    fn tell(&self, key: ObjectId, word: Word) {
        self.act(|core, now| core.group.tell(now, key, word));
    }

    fn is_there(&self, holder: Contact) -> BoxFuture<'_, bool> {
        let ping = self.exchange(&self.0.messages, holder.address(), &Frame::Ping);
        timeout(PING_TIME, ping).map(|answer| matches!(answer, Ok(Ok(_)))).boxed()
    }

    fn call(&self, holder: Contact, request: Bytes) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(async move {
            self.exchange(&self.0.calls, holder.address(), &Frame::Call(request)).await
        })
    }
}

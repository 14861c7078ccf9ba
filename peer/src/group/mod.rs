//! This peer's dealings with the others: the [`Directory`], run on real time over a [`transport`].

pub mod transport;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::chord::Contact;
use floodway_overlay::names::ObjectId;
use floodway_overlay::time::Time;
use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{debug, info, warn};

use self::transport::{Traffic, Transport};
use crate::directory::{Decision, Directory, Message, Report};

/// Messages that are being sent at once. Further messages are dropped, as a network might do.
const MAX_SENDING: usize = 1024;
const SEND_TIMEOUT: Duration = Duration::from_secs(4);
const PING_TIMEOUT: Duration = Duration::from_millis(2500);

/// A request from one peer to another. Variants are only ever added, and at the end.
#[derive(Serialize, Deserialize)]
enum Request {
    /// It gets an empty reply.
    Message(Contact, Box<Message>),
    /// The cache defines these bytes, and those of the reply.
    Chunk(Bytes),
    /// It gets an empty reply.
    Ping,
}

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Group(Arc<Shared>);

struct Shared {
    me: Contact,
    started: Instant,
    state: Mutex<State>,
    /// Notified when the directory's next time-out has become earlier.
    timer_moved: Notify,
    transport: Box<dyn Transport>,
    send_permits: Arc<Semaphore>,
    /// The log has said that the group cannot be reached, since the group was last reached.
    has_warned: AtomicBool,
}

struct State {
    directory: Directory,
    /// The callers of [`Group::ask`] who wait for a decision, by the id of their query.
    waiting: HashMap<u64, oneshot::Sender<Decision>>,
    is_alone: bool,
}

impl Group {
    pub(crate) fn new(me: Contact, seeds: &[SocketAddr], transport: Box<dyn Transport>) -> Self {
        let random = u64::from_ne_bytes(floodway_http::tls::random());
        let directory = Directory::new(Time::START, me, seeds, random);
        Self(Arc::new(Shared {
            me,
            started: Instant::now(),
            state: Mutex::new(State { directory, waiting: HashMap::new(), is_alone: true }),
            timer_moved: Notify::new(),
            transport,
            send_permits: Semaphore::new(MAX_SENDING).into(),
            has_warned: AtomicBool::new(false),
        }))
    }

    /// See [`Directory::ask`].
    pub(crate) async fn ask(&self, key: ObjectId, max_age: Duration) -> Decision {
        let (sender, decision) = oneshot::channel();
        self.update(|state, now| {
            state.waiting.insert(state.directory.ask(now, key, max_age), sender);
        });
        decision.await.unwrap_or(Decision::Alone)
    }

    pub(crate) fn report(&self, key: ObjectId, report: Report) {
        self.update(|state, now| state.directory.report(now, key, report));
    }

    /// Whether that peer answers at all, however busy it is with chunks.
    pub(crate) async fn ping(&self, peer: Contact) -> bool {
        let ping = self.call(peer.address(), Traffic::Messages, Request::Ping);
        matches!(timeout(PING_TIMEOUT, ping).await, Ok(Ok(_)))
    }

    /// The caller sets the time-out.
    pub(crate) async fn request_chunk(&self, holder: Contact, request: Bytes) -> io::Result<Bytes> {
        self.call(holder.address(), Traffic::Chunks, Request::Chunk(request)).await
    }

    /// Handles another peer's request. A request for a chunk is returned, for the cache to answer.
    pub(crate) fn receive(&self, request: &[u8]) -> Option<Bytes> {
        match postcard::from_bytes(request) {
            Ok(Request::Chunk(request)) => return Some(request),
            Ok(Request::Message(from, message)) => {
                self.update(|state, now| state.directory.handle_message(now, from, *message));
            }
            Ok(Request::Ping) => {}
            Err(error) => debug!(%error, "skipped a message, perhaps of a newer version"),
        }
        None
    }

    /// Never ends.
    pub(crate) async fn run_timers(&self) {
        loop {
            let due = self.0.started + (self.0.state.lock().directory.poll_timeout() - Time::START);
            if timeout_at(due, self.0.timer_moved.notified()).await.is_err() {
                self.update(|state, now| state.directory.handle_timeout(now));
            }
        }
    }

    /// Changes the directory. Then sends its messages, delivers its decisions and resets its timer.
    fn update(&self, change: impl FnOnce(&mut State, Time)) {
        let state = &mut *self.0.state.lock();
        let planned = state.directory.poll_timeout();
        change(state, Time::START + self.0.started.elapsed());
        while let Some((to, message)) = state.directory.poll_transmit() {
            if let Ok(permit) = self.0.send_permits.clone().try_acquire_owned() {
                tokio::spawn(self.clone().send(to, message).map(|()| drop(permit)));
            }
        }
        while let Some((id, decision)) = state.directory.poll_decision() {
            state.waiting.remove(&id).map(|sender| sender.send(decision).is_ok());
        }
        if state.directory.poll_timeout() < planned {
            self.0.timer_moved.notify_one();
        }
        let was_alone = std::mem::replace(&mut state.is_alone, state.directory.is_alone());
        match (was_alone, state.is_alone) {
            (true, false) => info!(event = "joined", "sharing with the group"),
            (false, true) => warn!(event = "alone", "no other peer answers; going on alone"),
            _ => return,
        }
        self.0.has_warned.store(state.is_alone, Relaxed);
    }

    async fn send(self, to: SocketAddr, message: Message) {
        let request = Request::Message(self.0.me, message.into());
        let sent = timeout(SEND_TIMEOUT, self.call(to, Traffic::Messages, request)).await;
        // A time-out is not passed on: the directory has its own, which has expired by now.
        if let Ok(Err(error)) = sent {
            self.update(|state, now| {
                state.directory.handle_unreachable(now, to);
                if state.is_alone && !self.0.has_warned.swap(true, Relaxed) {
                    warn!("cannot join yet, and will keep trying: {error}");
                }
            });
        }
    }

    async fn call(&self, to: SocketAddr, traffic: Traffic, request: Request) -> io::Result<Bytes> {
        let request = postcard::to_stdvec(&request).expect("a request is plain data");
        self.0.transport.call(to, traffic, &request).await
    }
}

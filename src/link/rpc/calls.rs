//! Calls of one frame that get one frame in reply, over connections that are reused.
//!
//! The frames' contents belong to the store's crate and the peer's.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;
use tracing::debug;

use super::channel::{Channel, Protocol};
use super::server::{Limit, serve};
use crate::link::{Accepted, Identity, Stream};

/// Connections that the answering end keeps open.
pub(crate) const MAX_CALLERS: usize = 256;
/// Idle connections that a client keeps, to all its targets together.
const MAX_IDLE: usize = 64;
const IDLE_TIMEOUT: Duration = Duration::from_secs(45);

/// Only the answering end uses the time-out. A caller sets its own, to suit the request.
const PROTOCOL: Protocol = Protocol {
    timeout: Duration::from_mins(2),
    timed_out: "timed out",
    closed: "it hung up",
    undecodable: "it is of another version of Floodway",
};

/// A connection that a [`Client`] may use for many calls.
pub(crate) struct Connection {
    channel: Channel,
    revoked: BoxFuture<'static, ()>,
}

impl Connection {
    /// The connection is not reused after `revoked` has ended.
    pub(crate) fn new(stream: Stream, revoked: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { channel: Channel::new(stream, &PROTOCOL), revoked: revoked.boxed() }
    }
}

/// The calling end. A target `T` says whom to call: a node's name, or an address.
pub(crate) struct Client<T> {
    max_calls: usize,
    /// The oldest first, each with the time since which it is idle.
    idle: Mutex<VecDeque<(T, Instant, Connection)>>,
    permits: Mutex<HashMap<T, Arc<Semaphore>>>,
}

impl<T: Clone + Eq + Hash> Client<T> {
    /// At most `max_calls` calls to one target run at once. Further calls wait.
    pub(crate) fn new(max_calls: usize) -> Self {
        Self { max_calls, idle: Mutex::default(), permits: Mutex::default() }
    }

    /// Uses an idle connection if there is one, and otherwise `dial`. The request may arrive twice,
    /// since an idle connection can turn out to be dead.
    pub(crate) async fn call(
        &self,
        target: &T,
        request: &[u8],
        dial: impl Future<Output = io::Result<Connection>>,
    ) -> io::Result<Bytes> {
        let _permit = self.permits(target).acquire_owned().await;
        if let Some(connection) = self.take_idle(target) {
            match self.exchange(target, connection, request).await {
                Ok(reply) => return Ok(reply),
                Err(_) => self.idle.lock().retain(|(to, ..)| to != target),
            }
        }
        self.exchange(target, dial.await?, request).await
    }

    async fn exchange(
        &self,
        target: &T,
        mut connection: Connection,
        request: &[u8],
    ) -> io::Result<Bytes> {
        let reply = connection.channel.exchange_untimed(request).await?;
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((target.clone(), Instant::now(), connection));
        Ok(reply)
    }

    fn take_idle(&self, target: &T) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, since, _)| since.elapsed() < IDLE_TIMEOUT);
        let newest = idle.iter().rposition(|(to, ..)| to == target)?;
        let (.., mut connection) = idle.remove(newest)?;
        (&mut connection.revoked).now_or_never().is_none().then_some(connection)
    }

    fn permits(&self, target: &T) -> Arc<Semaphore> {
        let mut permits = self.permits.lock();
        permits.retain(|_, permits| Arc::strong_count(permits) > 1);
        permits
            .entry(target.clone())
            .or_insert_with(|| Semaphore::new(self.max_calls).into())
            .clone()
    }
}

/// The answering end: replies to each request with what `answer` returns. For `revoked`, see
/// [`serve`].
pub(crate) async fn answer_calls<R, A>(
    callers: mpsc::Receiver<Accepted>,
    revoked: impl Fn(&Identity) -> R,
    answer: impl Fn(Bytes) -> A + Clone + Send + Sync + 'static,
) where
    R: Future<Output = ()> + Send + 'static,
    A: Future<Output = Bytes> + Send + 'static,
{
    let handle = |Accepted { caller, stream, .. }| {
        answer_each(Channel::new(stream, &PROTOCOL), answer.clone()).map(move |result| {
            result.unwrap_or_else(|error| debug!(%caller, %error, "a call has ended"));
        })
    };
    serve(callers, Limit::CloseOldest(MAX_CALLERS), revoked, handle).await;
}

async fn answer_each<A: Future<Output = Bytes>>(
    mut channel: Channel,
    answer: impl Fn(Bytes) -> A,
) -> io::Result<()> {
    while let Some(request) = channel.next_frame().await? {
        channel.send_frame(&answer(request).await).await?;
    }
    Ok(())
}

//! Requests of one frame that get one frame in reply, over connections that are used again.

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
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::{Accepted, Identity, Stream, frame};

/// Connections that are answered. The oldest makes way, and its caller dials again.
pub(crate) const MAX_CALLERS: usize = 256;
/// Idle connections that are kept, to all places together.
const MAX_IDLE: usize = 64;
const IDLE_LIFE: Duration = Duration::from_secs(45);
/// For a caller to send its next request, or to take a reply.
const PATIENCE: Duration = Duration::from_mins(2);

/// A connection, and what ends once that is no longer to be trusted.
pub(crate) struct Line {
    pub(crate) stream: Stream,
    pub(crate) distrust: BoxFuture<'static, ()>,
}

/// The calling end. A place `P` is whatever says where to dial.
pub(crate) struct Lines<P> {
    at_once: usize,
    idle: Mutex<VecDeque<(P, Instant, Line)>>,
    turns: Mutex<HashMap<P, Arc<Semaphore>>>,
}

impl<P: Clone + Eq + Hash> Lines<P> {
    /// More calls than `at_once` to one place wait their turn.
    pub(crate) fn new(at_once: usize) -> Self {
        Self { at_once, idle: Mutex::default(), turns: Mutex::default() }
    }

    /// The request may arrive twice, since an idle connection can turn out to be dead.
    pub(crate) async fn call(
        &self,
        place: &P,
        request: &[u8],
        dial: impl Future<Output = io::Result<Line>>,
    ) -> io::Result<Bytes> {
        let _turn = self.turns(place).acquire_owned().await;
        if let Some(line) = self.take_idle(place) {
            match self.exchange(place, line, request).await {
                Ok(reply) => return Ok(reply),
                Err(_) => self.idle.lock().retain(|(to, ..)| to != place),
            }
        }
        self.exchange(place, dial.await?, request).await
    }

    async fn exchange(&self, place: &P, mut line: Line, request: &[u8]) -> io::Result<Bytes> {
        frame::write(&mut line.stream, request).await?;
        let reply = frame::read(&mut line.stream).await?;
        let reply = reply.ok_or_else(|| io::Error::other("it hung up"))?;
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((place.clone(), Instant::now(), line));
        Ok(reply)
    }

    fn take_idle(&self, place: &P) -> Option<Line> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, since, _)| since.elapsed() < IDLE_LIFE);
        let newest = idle.iter().rposition(|(to, ..)| to == place)?;
        let (.., mut line) = idle.remove(newest)?;
        (&mut line.distrust).now_or_never().is_none().then_some(line)
    }

    fn turns(&self, place: &P) -> Arc<Semaphore> {
        let mut turns = self.turns.lock();
        turns.retain(|_, turns| Arc::strong_count(turns) > 1);
        turns.entry(place.clone()).or_insert_with(|| Semaphore::new(self.at_once).into()).clone()
    }
}

/// The answering end. It hangs up on a caller when that one's `distrust` ends.
pub(crate) async fn answer<D, R>(
    mut callers: mpsc::Receiver<Accepted>,
    distrust: impl Fn(&Identity) -> D,
    reply: impl Fn(Bytes) -> R + Clone + Send + Sync + 'static,
) where
    D: Future<Output = ()> + Send + 'static,
    R: Future<Output = Bytes> + Send,
{
    let (mut running, mut oldest_first) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    while let Some(Accepted { caller, mut stream }) = callers.recv().await {
        while running.try_join_next().is_some() {}
        oldest_first.retain(|task| !task.is_finished());
        if oldest_first.len() == MAX_CALLERS {
            oldest_first.pop_front().inspect(|task| task.abort());
        }
        let (distrust, reply) = (distrust(&caller), reply.clone());
        oldest_first.push_back(running.spawn(async move {
            tokio::select! {
                () = distrust => {}
                outcome = converse(&mut stream, reply) => {
                    outcome.unwrap_or_else(|error| debug!(%caller, %error, "a call has ended"));
                }
            }
        }));
    }
}

async fn converse<R: Future<Output = Bytes>>(
    stream: &mut Stream,
    reply: impl Fn(Bytes) -> R,
) -> io::Result<()> {
    while let Some(request) = timeout(PATIENCE, frame::read(stream)).await?? {
        let reply = reply(request).await;
        timeout(PATIENCE, frame::write(stream, &reply)).await??;
    }
    Ok(())
}

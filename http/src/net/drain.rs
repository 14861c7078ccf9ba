//! Brings a process to a moment at which it has no connection open, so that it can end.
//!
//! A draining process closes each connection after its next response. It goes on accepting while a
//! long transfer lasts, and stops only once all that is open is likely to end soon. So a connection
//! never waits long in the backlog for the process that comes next.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, RwLock, RwLockWriteGuard};
use tokio::time::{Instant, sleep};

/// The longest that accepting pauses. A connection that lasts longer than this is a long transfer.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(5);

const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Accepts connections, on any number of listeners, and knows which are still open.
#[derive(Default)]
pub struct Drain {
    began: OnceLock<Instant>,
    /// When each was accepted, and a number that tells equal times apart.
    open: Mutex<BTreeSet<(Instant, u64)>>,
    accepted: AtomicU64,
    /// Read-locked by each call that waits for a connection, and write-locked by a pause.
    accepting: RwLock<()>,
    pausing: Notify,
}

/// The drain waits for a connection until this is dropped.
pub struct OpenConnection {
    drain: Arc<Drain>,
    key: (Instant, u64),
}

enum Step {
    /// A long transfer is open, so there is time to serve newcomers.
    Accept,
    /// What is open will end soon, or will prove to be long.
    Pause,
    End,
}

impl Drain {
    pub async fn accept(
        self: &Arc<Self>,
        listener: &TcpListener,
    ) -> io::Result<(TcpStream, SocketAddr, OpenConnection)> {
        loop {
            let pausing = self.pausing.notified();
            let _accepting = self.accepting.read().await;
            tokio::select! {
                biased;
                accepted = listener.accept() => {
                    return accepted.map(|(stream, from)| (stream, from, self.open()));
                }
                () = pausing => {}
            }
        }
    }

    /// Whether connections should close after their next response.
    pub fn has_begun(&self) -> bool {
        self.began.get().is_some()
    }

    /// Waits until no connection is open. Long transfers are waited for up to `limit`, and the
    /// others for one pause more. Returns how many have not ended by then. A connection from before
    /// the drain counts as long, so that it causes no pause.
    ///
    /// After it has returned, nothing is ever accepted again.
    pub async fn run(&self, limit: Duration) -> usize {
        let began = *self.began.get_or_init(Instant::now);
        let deadline = Instant::now() + limit;
        let is_long = |since: Instant| since <= began || since.elapsed() >= LONGEST_PAUSE;
        let next_step = || {
            let open = self.open.lock();
            match open.first().zip(open.last()) {
                Some((&(oldest, _), _)) if is_long(oldest) && Instant::now() < deadline => {
                    Step::Accept
                }
                Some((_, &(newest, _))) if !is_long(newest) => Step::Pause,
                _ => Step::End,
            }
        };
        let mut pause = None;
        loop {
            match next_step() {
                Step::Accept => pause = None,
                // It looks again at once, since a connection may have been accepted meanwhile.
                Step::Pause | Step::End if pause.is_none() => {
                    pause = Some(self.pause().await);
                    continue;
                }
                Step::Pause => {}
                Step::End => {
                    std::mem::forget(pause);
                    return self.open.lock().len();
                }
            }
            sleep(POLL_PERIOD).await;
        }
    }

    fn open(self: &Arc<Self>) -> OpenConnection {
        let key = (Instant::now(), self.accepted.fetch_add(1, Relaxed));
        self.open.lock().insert(key);
        OpenConnection { drain: self.clone(), key }
    }

    /// When this returns, every connection that was accepted is in `open`.
    async fn pause(&self) -> RwLockWriteGuard<'_, ()> {
        // The lock is asked for first, so that those who are woken queue behind it.
        let (lock, wake) = (self.accepting.write(), async { self.pausing.notify_waiters() });
        tokio::join!(biased; lock, wake).0
    }
}

impl OpenConnection {
    pub fn drain(&self) -> &Arc<Drain> {
        &self.drain
    }

    /// The drain need not wait for this connection, since it will not end by itself.
    pub fn exempt(&self) {
        self.drain.open.lock().remove(&self.key);
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.exempt();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LIMIT: Duration = Duration::from_secs(60);

    /// Drains while a visitor comes each second and stays for `stay(n)` seconds. The first has come
    /// already. Returns the seconds that it took, the connections left, and the longest wait to be
    /// accepted.
    async fn drain_while(stay: fn(u64) -> u64) -> (u64, usize, u64) {
        let (drain, began) = (Arc::<Drain>::default(), Instant::now());
        let visit = |n| {
            let open = drain.open();
            tokio::spawn(sleep(Duration::from_secs(stay(n))).map(|()| drop(open)))
        };
        visit(0);
        let mut longest_wait = Duration::ZERO;
        let visitors = async {
            sleep(Duration::from_millis(500)).await;
            for n in 1.. {
                let came = Instant::now();
                drop(drain.accepting.read().await);
                longest_wait = longest_wait.max(came.elapsed());
                visit(n);
                sleep(Duration::from_secs(1)).await;
            }
        };
        let left_open = tokio::select! {
            left_open = drain.run(LIMIT) => left_open,
            () = visitors => unreachable!(),
        };
        (began.elapsed().as_secs(), left_open, longest_wait.as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn requests_that_always_overlap_are_all_finished() {
        assert_eq!(drain_while(|_| 3).await, (5, 0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn visitors_are_accepted_while_a_download_lasts() {
        assert_eq!(drain_while(|n| if n == 0 { 40 } else { 1 }).await, (40, 0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_download_that_begins_just_before_the_pause_ends_the_pause() {
        assert_eq!(drain_while(|n| if n == 1 { 30 } else { 1 }).await, (31, 0, 4));
    }

    #[tokio::test(start_paused = true)]
    async fn at_the_limit_only_the_long_transfer_is_given_up() {
        assert_eq!(drain_while(|n| if n == 0 { 999 } else { 3 }).await, (62, 1, 0));
    }

    #[tokio::test]
    async fn a_connection_that_comes_after_the_drain_stays_in_the_backlog() {
        let (drain, listener) = (Arc::<Drain>::default(), TcpListener::bind("127.0.0.1:0").await);
        let listener = listener.unwrap();
        let connect_afterwards = async {
            let left_open = drain.run(LIMIT).await;
            let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let (_, from) = listener.accept().await.unwrap();
            assert_eq!((from, left_open), (stream.local_addr().unwrap(), 0));
        };
        tokio::select! {
            biased;
            _ = drain.accept(&listener) => panic!("it was accepted"),
            () = connect_afterwards => {}
        }
    }
}

//! The process of a node or a peer: its limits, its clock, its threads, its signals and its log.
//!
//! [`inheritance`] and [`systemd`] let a node's sockets outlast its process.

pub(crate) mod inheritance;
mod log_writer;
pub(crate) mod logging;
pub(crate) mod systemd;

use std::ffi::c_long;
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::warn;

/// How long an exit waits for calls that are stuck in the kernel, as on a failing disk.
const EXIT_WAIT: Duration = Duration::from_secs(1);

/// How long a thread for blocking work waits for more. The allocator keeps up to 2 MB for each thread
/// until it ends, and a trickle of work, handed to each in turn, would keep them all.
const IDLE_THREAD_TIME: Duration = Duration::from_millis(100);

/// mimalloc's options by their numbers in `mimalloc.h`, which the bindings leave out: `purge_delay` in
/// milliseconds, `arena_purge_mult` and `purge_extend_delay`.
const PURGE_OPTIONS: [(libmimalloc_sys::mi_option_t, c_long); 3] = [(15, 1), (24, 0), (25, 0)];

/// Each visitor takes a descriptor, and the usual soft limit of 1,024 is too low for a crowd.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!("cannot raise the open-file limit: {error}; set it with `ulimit -n` or LimitNOFILE");
    }
}

pub(crate) fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// The time since 1970, or zero if the clock is set earlier than that.
pub(crate) fn wall_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Keeps the resident size close to what is in use. It must be called before any thread starts.
pub(crate) fn keep_memory_tight() {
    // A huge page is resident as a whole, so the untouched buffers of idle connections would
    // count, and so would the gaps that evicted copies leave. A sandbox may forbid the call.
    let _ = rustix::thread::disable_transparent_huge_pages(true);

    // By default mimalloc keeps freed pages for a while, and under fast eviction they add up to a third
    // of `cache`. With no delay at all, each batch of hits would fault its pages in again.
    for (option, value) in PURGE_OPTIONS {
        // SAFETY: the call is only unsafe beside other threads.
        #[expect(unsafe_code, reason = "the `mimalloc` crate sets no options")]
        unsafe {
            libmimalloc_sys::mi_option_set_default(option, value);
        }
    }
}

/// Runs `main` on a runtime that has `threads` worker threads, or one for each core.
pub(crate) fn on_threads<T>(
    threads: Option<NonZeroUsize>,
    main: impl Future<Output = T>,
) -> Result<T> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = threads {
        builder.worker_threads(threads.get());
    }
    builder.thread_keep_alive(IDLE_THREAD_TIME);
    let runtime = builder.enable_all().build().context("cannot start the worker threads")?;
    let outcome = runtime.block_on(main);
    runtime.shutdown_timeout(EXIT_WAIT);
    Ok(outcome)
}

/// What a signal asks of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SignalAction {
    Reload,
    Leave,
    Stop,
    /// Finish the open connections, and leave the ports open for the next process.
    Restart(Successor),
}

/// Who starts the next process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Successor {
    /// The service manager, which holds the sockets.
    FromManager,
    /// This process, by `exec`.
    InPlace,
}

pub(crate) struct Signals {
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
    user1: Signal,
    user2: Signal,
}

impl Signals {
    pub(crate) fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self {
            hangup: catch(SignalKind::hangup())?,
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
            user1: catch(SignalKind::user_defined1())?,
            user2: catch(SignalKind::user_defined2())?,
        })
    }

    pub(crate) async fn next(&mut self) -> SignalAction {
        tokio::select! {
            _ = self.hangup.recv() => SignalAction::Reload,
            _ = self.terminate.recv() => SignalAction::Leave,
            _ = self.interrupt.recv() => SignalAction::Stop,
            _ = self.user1.recv() => SignalAction::Restart(Successor::FromManager),
            _ = self.user2.recv() => SignalAction::Restart(Successor::InPlace),
        }
    }

    /// Waits for SIGTERM or SIGINT, and ignores the others.
    pub(crate) async fn until_stop(&mut self) -> SignalAction {
        tokio::select! {
            _ = self.terminate.recv() => SignalAction::Leave,
            _ = self.interrupt.recv() => SignalAction::Stop,
        }
    }
}

//! Follows a web server's access log, and reports each request as it is logged.
//!
//! - [`tail`] reads what is appended to the file, and [`lines`] splits that into lines.
//! - [`format`](mod@format) parses a line into an [`entry`].
//! - [`follower`] drops old entries, and passes the rest on.
//! - [`warnings`] tells the operator why a log is of no use.

#[cfg(test)]
mod check;
mod entry;
mod follower;
mod format;
mod lines;
mod tail;
#[cfg(test)]
mod tests;
mod warnings;

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use jiff::Timestamp;
use tracing::warn;

use self::follower::Follower;

/// The file is polled, since inotify does not work on every file system.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct AccessLog {
    pub(crate) path: PathBuf,
    /// The host names, in lower case, of the sites that read this file.
    pub(crate) names: Vec<String>,
    /// The nodes' addresses.
    pub(crate) pool: Vec<IpAddr>,
}

/// A request that the server has just answered.
#[derive(Debug, PartialEq)]
pub(crate) struct LoggedRequest<'a> {
    /// In lower case, with no port or final dot. It need not be among the log's `names`.
    pub(crate) host: Option<&'a str>,
    /// The path and query, as the visitor sent them.
    pub(crate) target: &'a str,
    pub(crate) is_get: bool,
    pub(crate) status: u16,
    pub(crate) bytes: u64,
    pub(crate) duration: Option<Duration>,
    /// Whether a node of the pool sent it, as a fill, for a visitor or as a probe.
    pub(crate) from_pool: bool,
}

/// Dropping this stops the thread that follows the log.
pub(crate) struct FollowGuard {
    _stop: mpsc::Sender<()>,
}

/// Returns the warning that a node would give at its start about the format of the log at `path`.
/// An unreadable file gives none, since it may be on another machine.
pub(crate) fn format_warning(path: &Path) -> Option<String> {
    let log = AccessLog { path: path.into(), names: Vec::new(), pool: Vec::new() };
    Follower::start(log, Timestamp::now()).warnings().next()
}

impl AccessLog {
    /// Calls `on_line`, on a thread of its own, for every request that is logged from now on. After
    /// each poll, `note_fault` gets the reason why the lines cannot be counted, or `None`.
    ///
    /// If the file cannot be read, it warns and keeps trying. It fails only if it cannot start a
    /// thread.
    pub(crate) fn follow(
        self,
        mut on_line: impl FnMut(&LoggedRequest<'_>) + Send + 'static,
        note_fault: impl Fn(Option<&'static str>) + Send + 'static,
    ) -> io::Result<FollowGuard> {
        let mut follower = Follower::start(self, Timestamp::now());
        let (stop, stopped) = mpsc::channel();
        std::thread::Builder::new().name("follow-log".into()).spawn(move || {
            while stopped.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                follower.poll(Timestamp::now(), &mut on_line);
                note_fault(follower.fault());
                follower.warnings().for_each(|warning| warn!("{warning}"));
            }
        })?;
        Ok(FollowGuard { _stop: stop })
    }
}

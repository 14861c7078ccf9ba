//! Follows a web server's access log, and tells of each request as it is written down.
//!
//! `tail` finds the lines, `format` reads them, and `follower` drops what is history.

#[cfg(test)]
mod check;
mod entry;
mod follower;
mod format;
mod lines;
mod tail;
#[cfg(test)]
mod tests;
pub(crate) mod warnings;

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use jiff::Timestamp;
use tracing::warn;

use self::follower::Follower;

/// Between two looks at the file. Unlike inotify, looking works on every file system.
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Log {
    pub(crate) path: PathBuf,
    /// The host names, in lower case, of the sites that read this file.
    pub(crate) names: Vec<String>,
    /// The nodes' addresses.
    pub(crate) pool: Vec<IpAddr>,
}

/// A request that the server has just answered.
#[derive(Debug, PartialEq)]
pub(crate) struct Line<'a> {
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

/// Dropping it stops the following.
pub(crate) struct Following {
    _stop: mpsc::Sender<()>,
}

/// What a node would say at its start of the format of the log at `path`. Nothing is said of a file
/// that cannot be read, since it may be on another machine.
pub(crate) fn format_warning(path: &Path) -> Option<String> {
    let log = Log { path: path.into(), names: Vec::new(), pool: Vec::new() };
    Follower::start(log, Timestamp::now()).warnings().next()
}

impl Log {
    /// Calls `each`, on a thread of its own, for every request that is logged from now on.
    /// After each look, `note_fault` is told why the lines do not count, if they do not.
    ///
    /// A file that cannot be read is warned of and waited for. Only a lack of threads is an error.
    pub(crate) fn follow(
        self,
        mut each: impl FnMut(&Line<'_>) + Send + 'static,
        note_fault: impl Fn(Option<&'static str>) + Send + 'static,
    ) -> io::Result<Following> {
        let mut follower = Follower::start(self, Timestamp::now());
        let (stop, stopped) = mpsc::channel();
        std::thread::Builder::new().name("follow-log".into()).spawn(move || {
            while stopped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                follower.look(Timestamp::now(), &mut each);
                note_fault(follower.fault());
                follower.warnings().for_each(|warning| warn!("{warning}"));
            }
        })?;
        Ok(Following { _stop: stop })
    }
}

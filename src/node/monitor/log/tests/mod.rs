//! A log on disk with a follower on virtual time.

mod files;
mod formats;
mod servers;
mod warnings;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use jiff::SignedDuration;
use tempfile::TempDir;

use super::*;

const NOW: &str = "2026-06-01T12:00:00Z";

struct Fixture {
    folder: TempDir,
    path: PathBuf,
    now: Timestamp,
    follower: Follower,
}

impl Fixture {
    fn empty() -> Self {
        Self::with(|path| append(path, ""))
    }

    /// Calls `prepare` with the log's path, and then starts to follow the log.
    fn with(prepare: impl FnOnce(&Path)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (path, now) = (folder.path().join("access.log"), NOW.parse().unwrap());
        prepare(&path);
        Self { follower: Follower::start(log(&path), now), folder, path, now }
    }

    fn beside(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A line for `target`, dated so many seconds ago.
    fn dated(&self, ago: i64, target: &str) -> String {
        combined(self.now - SignedDuration::from_secs(ago), target)
    }

    fn line(&self, target: &str) -> String {
        self.dated(0, target)
    }

    fn log(&self, target: &str) {
        append(&self.path, self.line(target));
    }

    /// Polls once, and returns the targets of the requests.
    fn poll(&mut self) -> Vec<String> {
        let mut targets = Vec::new();
        self.follower.poll(self.now, &mut |line| targets.push(line.target.to_owned()));
        targets
    }

    /// Lets time pass with nothing to count.
    fn idle(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        assert_eq!(self.poll(), NOTHING);
    }
}

const NOTHING: [&str; 0] = [];

fn log(path: &Path) -> AccessLog {
    let pool = ["198.51.100.7", "2001:db8::7"].map(|address| address.parse().unwrap());
    AccessLog { path: path.to_owned(), names: vec!["www.example.org".into()], pool: pool.into() }
}

fn combined(time: Timestamp, target: &str) -> String {
    let time = time.strftime("%d/%b/%Y:%H:%M:%S +0000");
    format!("203.0.113.5 - - [{time}] \"GET {target} HTTP/1.1\" 200 512 \"-\" \"Mozilla/5.0\"\n")
}

fn append(path: &Path, bytes: impl AsRef<[u8]>) {
    let mut file = File::options().create(true).append(true).open(path).unwrap();
    file.write_all(bytes.as_ref()).unwrap();
}

fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

#[test]
fn the_thread_tells_of_new_lines_until_it_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("access.log");
    append(&path, combined(Timestamp::now(), "/before"));
    let (sender, seen) = mpsc::channel();
    let following =
        log(&path).follow(move |line| sender.send(line.target.to_owned()).unwrap(), |_| {});
    append(&path, combined(Timestamp::now(), "/after"));
    let timeout = Duration::from_secs(30);
    assert_eq!(seen.recv_timeout(timeout).as_deref(), Ok("/after"));
    drop(following);
    assert_eq!(seen.recv_timeout(timeout), Err(RecvTimeoutError::Disconnected));
}

//! Publishes a folder each time that it has changed and then gone quiet.
//!
//! It polls, and does not use inotify. Polling also works on a network file system, and when the
//! folder is a link that a deployment points elsewhere.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::folder::{PARTIAL, is_hidden};

const POLL_PERIOD: Duration = Duration::from_millis(250);
/// The longest that publishing waits for a file that seems to be still uploading.
const STALLED_UPLOAD: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(10);

/// What the folder is like at one moment.
#[derive(Default, PartialEq)]
struct Snapshot {
    /// The sum of the hashes of every entry's name, size and times, so that their order does not
    /// matter.
    sum: u64,
    temporary: Option<PathBuf>,
}

pub(super) fn parse_settle_time(text: &str) -> Result<Duration, String> {
    let seconds = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    let seconds = seconds.filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number from 0.1 to 3600".into())
}

/// Runs until it is killed. A failure is reported, and tried again.
pub(super) fn run(folder: &Path, settle: Duration, publish: impl Fn() -> Result<()>) -> Result<()> {
    writeln!(io::stdout(), "Watching {}.", folder.display())?;
    let (mut seen, mut since) = (Snapshot::of(folder), Instant::now());
    let (mut due, mut last_message) = (Some(settle), String::new());
    let mut report = |text: String| {
        if !text.is_empty() && text != last_message {
            let _ = writeln!(io::stderr(), "{text}");
        }
        last_message = text;
    };
    loop {
        let began = Instant::now();
        let snapshot = Snapshot::of(folder);
        // A large folder is polled less often, so as to take a fifth of a core at most.
        let pause = POLL_PERIOD.max(began.elapsed() * 4);
        let quiet = since.elapsed();
        if snapshot != seen {
            (seen, since, due) = (snapshot, Instant::now(), Some(settle));
        } else if due.is_some_and(|due| quiet >= due) {
            match seen.unfinished(folder).filter(|_| quiet < STALLED_UPLOAD) {
                Some(file) => report(format!("Waiting for the upload of {file:?}.")),
                None => {
                    let failure = publish().err().map(|error| format!("error: {error:#}"));
                    due = failure.as_ref().map(|_| since.elapsed() + RETRY_PAUSE);
                    report(failure.unwrap_or_default());
                }
            }
        }
        sleep(pause);
    }
}

impl Snapshot {
    fn of(folder: &Path) -> Self {
        let (mut snapshot, mut folders) = (Self::default(), vec![folder.to_owned()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let (name, Ok(file)) = (entry.file_name(), entry.metadata()) else { continue };
                let name = name.to_string_lossy();
                if is_temporary(&name) {
                    snapshot.temporary = snapshot.temporary.max(Some(entry.path()));
                } else if name.starts_with('.') && name != ".well-known" {
                    continue;
                }
                let mut hasher = DefaultHasher::new();
                (entry.path(), file.ino()).hash(&mut hasher);
                if file.is_dir() {
                    folders.push(entry.path());
                } else {
                    (file.len(), file.ctime(), file.ctime_nsec()).hash(&mut hasher);
                }
                snapshot.sum = snapshot.sum.wrapping_add(hasher.finish());
            }
        }
        snapshot
    }

    /// Returns a file whose upload seems to have paused, but not finished.
    fn unfinished(&self, folder: &Path) -> Option<PathBuf> {
        self.temporary.clone().or_else(|| open_for_writing(&fs::canonicalize(folder).ok()?))
    }
}

/// The names under which rsync, WinSCP, ProFTPD and Pure-FTPd keep a file that is arriving.
fn is_temporary(name: &str) -> bool {
    // rsync adds six random letters or digits. Endings all in lower case are not counted, because
    // of names like `.eslintrc.config`. That misses one in 180.
    let is_rsyncs =
        name.strip_prefix('.').and_then(|rest| rest.rsplit_once('.')).is_some_and(|(_, end)| {
            end.len() == 6
                && end.bytes().all(|byte| byte.is_ascii_alphanumeric())
                && !end.bytes().all(|byte| byte.is_ascii_lowercase())
        });
    is_rsyncs
        || name == ".~tmp~"
        || name.ends_with(PARTIAL)
        || [".in.", ".pureftpd-upload."].iter().any(|start| name.starts_with(start))
}

/// SFTP and FTP servers mostly write in place. Only root sees the files of every process.
fn open_for_writing(folder: &Path) -> Option<PathBuf> {
    let processes = fs::read_dir("/proc").ok()?.flatten();
    let descriptors =
        processes.flat_map(|it| fs::read_dir(it.path().join("fd")).into_iter().flatten());
    descriptors.flatten().find_map(|descriptor| {
        let file = fs::read_link(descriptor.path())
            .ok()
            .filter(|file| file.strip_prefix(folder).is_ok_and(|it| !is_hidden(it)))?;
        // The mode of the link in `/proc` shows how the file was opened.
        (descriptor.metadata().ok()?.mode() & 0o200 != 0).then_some(file)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_unfinished_while_it_is_open_for_writing_or_has_an_uploaders_name() {
        let folder = tempfile::tempdir().unwrap();
        let unfinished = || Snapshot::of(folder.path()).unfinished(folder.path()).is_some();
        let page = folder.path().join("page.html");
        let writing = fs::File::create(&page).unwrap();
        assert!(unfinished());
        drop(writing);
        let _an_editors_own = fs::File::create(folder.path().join(".page.html.swp")).unwrap();
        let _reading = fs::File::open(&page).unwrap();
        assert!(!unfinished());
        for (name, wanted) in [
            (".page.html.Xa3kQ9", true),
            ("page.html.filepart", true),
            (".in.page.html.", true),
            (".env.sample", false),
            ("app.Xa3kQ9", false),
        ] {
            fs::rename(&page, folder.path().join(name)).unwrap();
            assert_eq!(unfinished(), wanted, "{name}");
            fs::rename(folder.path().join(name), &page).unwrap();
        }
    }
}

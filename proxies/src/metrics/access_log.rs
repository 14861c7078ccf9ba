//! The access log: a line for each response to a visitor, written by a thread of its own.

use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use floodway_http::log_throttle::LogThrottle;
use http::header::{HOST, REFERER, USER_AGENT};
use http::request::Parts;
use http::{StatusCode, Version};
use jiff::Timestamp;

use crate::settings::{AccessLog, LogFormat};

/// Lines that may wait for the disk. Further lines are dropped and counted, so no visitor waits.
const MAX_WAITING: usize = 8192;
/// Of each text that a visitor chose, this many bytes are logged.
const MAX_TEXT: usize = 2048;
const MAX_METHOD: usize = 32;

/// The access log that the settings ask for, if any.
pub(crate) struct AccessLogger(ArcSwapOption<LogWriter>);

/// The way to one log's thread, which ends when this is dropped.
struct LogWriter {
    settings: AccessLog,
    entries: SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
}

pub(crate) struct Entry {
    time: Timestamp,
    address: IpAddr,
    method: String,
    version: Version,
    host: Vec<u8>,
    target: Vec<u8>,
    referer: Vec<u8>,
    user_agent: Vec<u8>,
    pub status: StatusCode,
    pub cache_status: String,
    pub bytes: u64,
    pub duration: Duration,
}

impl AccessLogger {
    pub(crate) fn open(settings: Option<&AccessLog>) -> io::Result<Self> {
        let logger = Self(ArcSwapOption::empty());
        logger.reconfigure(settings)?;
        Ok(logger)
    }

    /// Opens another log if the settings have changed. After an error the old log stays in use.
    pub(crate) fn reconfigure(&self, settings: Option<&AccessLog>) -> io::Result<()> {
        if self.0.load().as_ref().map(|writer| &writer.settings) != settings {
            self.0.store(settings.map(LogWriter::open).transpose()?.map(Arc::new));
        }
        Ok(())
    }

    /// Starts the entry for a request. Returns `None` if there is no log.
    pub(crate) fn begin(&self, request: &Parts, address: IpAddr) -> Option<Box<Entry>> {
        self.0.load().is_some().then(|| Box::new(Entry::begin(request, address)))
    }

    pub(crate) fn write(&self, entry: Entry) {
        if let Some(writer) = &*self.0.load() {
            writer.write(entry);
        }
    }
}

impl LogWriter {
    fn open(settings: &AccessLog) -> io::Result<Self> {
        let file = append_to(&settings.path).map_err(|error| {
            let path = settings.path.display();
            io::Error::new(error.kind(), format!("cannot open the access log {path}: {error}"))
        })?;
        let (entries, waiting) = sync_channel(MAX_WAITING);
        let log = Self { settings: settings.clone(), entries, dropped: Arc::default() };
        let (settings, dropped) = (settings.clone(), log.dropped.clone());
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || write_all(&settings, file, &waiting, &dropped))?;
        Ok(log)
    }

    fn write(&self, entry: Entry) {
        if self.entries.try_send(entry).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path)
}

fn write_all(settings: &AccessLog, mut file: File, waiting: &Receiver<Entry>, dropped: &AtomicU64) {
    let (log_throttle, mut may_be_torn) = (LogThrottle::default(), true);
    while let Ok(first) = waiting.recv() {
        let batch: Vec<_> = std::iter::once(first).chain(waiting.try_iter().take(255)).collect();
        let mut lines: String = batch.iter().map(|entry| entry.line(settings.format)).collect();
        if may_be_torn && ends_in_mid_line(&settings.path) {
            lines.insert(0, '\n');
        }
        let written = follow_rotation(&settings.path, &mut file)
            .and_then(|()| file.write_all(lines.as_bytes()));
        may_be_torn = written.is_err();
        if written.is_err() {
            dropped.fetch_add(batch.len() as u64, Relaxed);
        }
        if dropped.load(Relaxed) > 0 && log_throttle.is_due() {
            let cause =
                written.err().map_or("the disk is too slow".into(), |error| error.to_string());
            let (count, path) = (dropped.swap(0, Relaxed), settings.path.display());
            tracing::warn!("{count} lines were left out of {path}: {cause}");
        }
    }
}

/// A full disk or a crash can cut a line short, which must not spoil the next one too.
fn ends_in_mid_line(path: &Path) -> bool {
    let last_byte = || {
        // Opening a pipe to read could wait for ever.
        let length = path.metadata().ok().filter(|it| it.is_file())?.len();
        let mut byte = [0];
        File::open(path).ok()?.read_exact_at(&mut byte, length.checked_sub(1)?).ok()?;
        Some(byte)
    };
    last_byte().is_some_and(|byte| byte != *b"\n")
}

/// Begins a new file if the open one has been renamed or removed, so rotation needs no signal.
fn follow_rotation(path: &Path, file: &mut File) -> io::Result<()> {
    let open = file.metadata()?;
    if !path.metadata().is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino())) {
        *file = append_to(path)?;
    }
    Ok(())
}

impl Entry {
    fn begin(request: &Parts, address: IpAddr) -> Self {
        let bounded = |text: &[u8]| text[..text.len().min(MAX_TEXT)].to_vec();
        let field = |name| {
            request.headers.get(name).map(|value| bounded(value.as_bytes())).unwrap_or_default()
        };
        let target = request.uri.path_and_query().map_or("", |target| target.as_str());
        Self {
            time: Timestamp::now(),
            address,
            method: request.method.as_str().chars().take(MAX_METHOD).collect(),
            version: request.version,
            host: request.uri.host().map_or_else(|| field(HOST), |host| bounded(host.as_bytes())),
            target: bounded(target.as_bytes()),
            referer: field(REFERER),
            user_agent: field(USER_AGENT),
            status: StatusCode::OK,
            cache_status: String::new(),
            bytes: 0,
            duration: Duration::ZERO,
        }
    }

    fn line(&self, format: LogFormat) -> String {
        let Self { address, method, version, bytes, .. } = self;
        let status = self.status.as_u16();
        match format {
            LogFormat::Combined => {
                let time = self.time.strftime("%d/%b/%Y:%H:%M:%S +0000");
                let [target, referer, agent] =
                    [&self.target, &self.referer, &self.user_agent].map(|text| escaped(text));
                format!(
                    "{address} - - [{time}] \"{method} {target} {version:?}\" {status} {bytes} \
                     \"{referer}\" \"{agent}\"\n"
                )
            }
            LogFormat::Json => {
                let line = serde_json::json!({
                    "time": format!("{:.3}", self.time),
                    "address": address,
                    "host": String::from_utf8_lossy(&self.host),
                    "method": method,
                    "target": String::from_utf8_lossy(&self.target),
                    "protocol": format!("{version:?}"),
                    "status": status,
                    "bytes": bytes,
                    "seconds": self.duration.as_secs_f64(),
                    "referer": String::from_utf8_lossy(&self.referer),
                    "user_agent": String::from_utf8_lossy(&self.user_agent),
                    "cache_status": self.cache_status,
                });
                format!("{line}\n")
            }
        }
    }
}

/// Escapes as nginx does, which log readers expect: `-` for an empty text, and `\xHH` for quotes,
/// backslashes and all that is not printable ASCII.
fn escaped(text: &[u8]) -> String {
    let mut safe = String::from(if text.is_empty() { "-" } else { "" });
    for &byte in text {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7F.. => drop(write!(safe, "\\x{byte:02X}")),
            _ => safe.push(byte.into()),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry() -> Entry {
        let request = http::Request::get("/a?b=%22").header(HOST, "example.org");
        let request = request.header(USER_AGENT, &b"x\" 200 \\\t\xff"[..]).body(()).unwrap();
        let begun = Entry::begin(&request.into_parts().0, [127, 0, 0, 9].into());
        Entry { time: "2026-06-01T12:00:00Z".parse().unwrap(), bytes: 5, ..begun }
    }

    #[test]
    fn a_visitors_text_cannot_break_out_of_its_field() {
        assert_eq!(
            entry().line(LogFormat::Combined),
            "127.0.0.9 - - [01/Jun/2026:12:00:00 +0000] \"GET /a?b=%22 HTTP/1.1\" 200 5 \"-\" \
             \"x\\x22 200 \\x5C\\x09\\xFF\"\n"
        );
        let json: serde_json::Value = serde_json::from_str(&entry().line(LogFormat::Json)).unwrap();
        assert_eq!(json["user_agent"], "x\" 200 \\\t\u{FFFD}");
        assert_eq!(json["time"], "2026-06-01T12:00:00.000Z");
    }

    #[test]
    fn a_waiting_line_holds_only_the_start_of_a_huge_method() {
        let request = http::Request::builder().method(&*"X".repeat(60_000)).body(()).unwrap();
        let entry = Entry::begin(&request.into_parts().0, [127, 0, 0, 9].into());
        assert!(entry.line(LogFormat::Combined).len() < 200);
    }

    #[test]
    fn a_renamed_log_is_followed_by_a_new_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("access.log");
        let mut file = append_to(&path).unwrap();
        std::fs::rename(&path, folder.path().join("access.log.1")).unwrap();
        follow_rotation(&path, &mut file).unwrap();
        file.write_all(b"new").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"new");
    }
}

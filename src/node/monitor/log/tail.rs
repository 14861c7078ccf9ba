//! Reads what is added to the file at a path, through every way of rotating it.

use std::cmp::Reverse;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};

use super::lines::{LineSplitter, MAX_LINE};

/// A renamed file is still read until the server has written only to the new file for this long.
const LINGER: SignedDuration = SignedDuration::from_secs(60);
/// The most files that are kept open: the current one and those rotated before it.
const MAX_FILES: usize = 4;
/// A reader that is more bytes behind skips ahead, since only current traffic can divert a site.
pub(super) const MAX_BEHIND: u64 = 64 << 20;
/// This many bytes are read again at each poll, to check that the file was not truncated.
const OVERLAP: usize = 1024;
const CHUNK: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LineSource {
    /// The line was already there when the file was opened, or when its truncation was noticed.
    Existing,
    Appended,
}

type OnLine<'a> = dyn FnMut(&str, LineSource) + 'a;

pub(super) struct Tail {
    path: PathBuf,
    /// The last item is the current file, which was last seen at `path`.
    files: Vec<OpenFile>,
    buffer: Vec<u8>,
    has_polled: bool,
}

struct OpenFile {
    file: File,
    identity: (u64, u64),
    offset: u64,
    /// The bytes just before `offset`.
    overlap: Vec<u8>,
    /// Lines before this offset are [`LineSource::Existing`].
    existing_end: u64,
    opened: Timestamp,
    last_grown: Option<Timestamp>,
    lines: LineSplitter,
}

impl Tail {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, files: Vec::new(), buffer: vec![0; OVERLAP + CHUNK], has_polled: false }
    }

    /// Calls `on_line` for each new line. At the first poll, those are the file's last few.
    pub(super) fn poll(&mut self, now: Timestamp, on_line: &mut OnLine) -> io::Result<()> {
        let max_behind = if self.has_polled { MAX_BEHIND } else { MAX_LINE as u64 };
        self.has_polled = true;
        let mut outcome = self.open(now);
        for open in &mut self.files {
            outcome = outcome.and(open.read(max_behind, &mut self.buffer, now, on_line));
        }
        if let Some(&OpenFile { opened, last_grown: Some(grown), .. }) = self.files.last() {
            let last_used = |open: &OpenFile| open.last_grown.map_or(opened, |at| at.max(opened));
            self.files.retain(|open| grown.duration_since(last_used(open)) < LINGER);
        }
        outcome
    }

    /// Calls `on_line` for the first lines of the current file, where a format may name its
    /// columns.
    pub(super) fn head(&mut self, on_line: &mut dyn FnMut(&str)) {
        let read = self.files.last().and_then(|open| open.file.read_at(&mut self.buffer, 0).ok());
        LineSplitter::default().feed(&self.buffer[..read.unwrap_or(0)], on_line);
    }

    /// Makes the file that is now at the path the current file.
    fn open(&mut self, now: Timestamp) -> io::Result<()> {
        let named = self.path.metadata()?;
        if !named.is_file() {
            // Opening a pipe would wait for a writer, and reading one would steal its lines.
            return Err(io::Error::other("it is not a regular file"));
        }
        if let Some(known) = self.files.iter().position(|open| open.identity == identity(&named)) {
            self.files[known..].rotate_left(1);
            return Ok(());
        }
        let file = File::open(&self.path)?;
        let opened = file.metadata()?;
        if identity(&opened) != identity(&named) {
            // The file was rotated just now. The next poll will open the new one.
            return Ok(());
        }
        // Close the file that has been idle longest, not the oldest: a server that never reopens
        // its log still writes to the oldest.
        self.files.sort_by_key(|open| Reverse(open.last_grown));
        self.files.truncate(MAX_FILES - 1);
        self.files.push(OpenFile {
            file,
            identity: identity(&opened),
            offset: 0,
            overlap: Vec::new(),
            existing_end: opened.len(),
            opened: now,
            last_grown: None,
            lines: LineSplitter::default(),
        });
        Ok(())
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

impl OpenFile {
    /// Reads only up to the file's present length, so that a fast writer cannot keep this loop
    /// running.
    fn read(
        &mut self,
        max_behind: u64,
        buffer: &mut [u8],
        now: Timestamp,
        on_line: &mut OnLine,
    ) -> io::Result<()> {
        let mut length = self.file.metadata()?.len();
        loop {
            if length.saturating_sub(self.offset) > max_behind {
                self.seek(length - max_behind);
            }
            let read = self.file.read_at(buffer, self.offset - self.overlap.len() as u64)?;
            let new = buffer[..read].strip_prefix(self.overlap.as_slice());
            let Some(new) = new.filter(|_| length >= self.offset) else {
                // The file was truncated. Its length alone would not show that, since it may have
                // grown again.
                length = self.file.metadata()?.len();
                self.existing_end = length;
                self.seek(0);
                continue;
            };
            if new.is_empty() {
                return Ok(());
            }
            let existing = self.existing_end.saturating_sub(self.offset).min(new.len() as u64);
            let (existing, appended) = new.split_at(existing as usize);
            self.lines.feed(existing, &mut |line| on_line(line, LineSource::Existing));
            self.lines.feed(appended, &mut |line| on_line(line, LineSource::Appended));
            self.offset += new.len() as u64;
            self.overlap = buffer[read.saturating_sub(OVERLAP)..read].to_vec();
            self.last_grown = Some(now);
            if self.offset >= length {
                return Ok(());
            }
        }
    }

    fn seek(&mut self, offset: u64) {
        self.offset = offset;
        self.overlap.clear();
        self.lines =
            if offset == 0 { LineSplitter::default() } else { LineSplitter::from_mid_line() };
    }
}

//! Reads what is added to the file at a path, through every way of rotating it.

use std::cmp::Reverse;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};

use super::lines::{Lines, MAX_LINE};

/// A renamed file is read until the server has used only its successor for this long.
const LINGER: SignedDuration = SignedDuration::from_secs(60);
/// The present file and its forerunners.
const MAX_FILES: usize = 4;
/// Further behind than this, the reader skips ahead: only the present can divert a site.
pub(super) const MAX_BEHIND: u64 = 64 << 20;
/// So many of the bytes last read are read again, to see that the file is still the same.
const OVERLAP: usize = 1024;
const CHUNK: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Arrival {
    /// It was in the file when that was opened, or when it was seen to have begun anew.
    Found,
    Appended,
}

type Each<'a> = dyn FnMut(&str, Arrival) + 'a;

pub(super) struct Tail {
    path: PathBuf,
    /// The one that was last seen at `path` comes last.
    files: Vec<Open>,
    buffer: Vec<u8>,
    has_looked: bool,
}

struct Open {
    file: File,
    identity: (u64, u64),
    offset: u64,
    /// The bytes just before `offset`.
    behind: Vec<u8>,
    /// What lies before this was found.
    found: u64,
    opened: Timestamp,
    last_grown: Option<Timestamp>,
    lines: Lines,
}

impl Tail {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, files: Vec::new(), buffer: vec![0; OVERLAP + CHUNK], has_looked: false }
    }

    /// Gives `each` the lines that are new. At the first look those are the file's last few.
    pub(super) fn look(&mut self, now: Timestamp, each: &mut Each) -> io::Result<()> {
        let reach = if self.has_looked { MAX_BEHIND } else { MAX_LINE as u64 };
        self.has_looked = true;
        let mut outcome = self.open(now);
        for open in &mut self.files {
            outcome = outcome.and(open.read(reach, &mut self.buffer, now, each));
        }
        if let Some(&Open { opened, last_grown: Some(grown), .. }) = self.files.last() {
            let last_used = |open: &Open| open.last_grown.map_or(opened, |at| at.max(opened));
            self.files.retain(|open| grown.duration_since(last_used(open)) < LINGER);
        }
        outcome
    }

    /// Gives `each` the first few lines of the present file, where a format may name its columns.
    pub(super) fn head(&mut self, each: &mut dyn FnMut(&str)) {
        let read = self.files.last().and_then(|open| open.file.read_at(&mut self.buffer, 0).ok());
        Lines::default().feed(&self.buffer[..read.unwrap_or(0)], each);
    }

    /// Makes the file that is now at the path the present one.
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
            // It was rotated this instant, and the next look will see to it.
            return Ok(());
        }
        // The quietest goes, not the oldest: a server that never reopens its log writes to that.
        self.files.sort_by_key(|open| Reverse(open.last_grown));
        self.files.truncate(MAX_FILES - 1);
        self.files.push(Open {
            file,
            identity: identity(&opened),
            offset: 0,
            behind: Vec::new(),
            found: opened.len(),
            opened: now,
            last_grown: None,
            lines: Lines::default(),
        });
        Ok(())
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

impl Open {
    /// Reads up to the length that the file has now, so that a fast writer cannot hold it here.
    fn read(
        &mut self,
        reach: u64,
        buffer: &mut [u8],
        now: Timestamp,
        each: &mut Each,
    ) -> io::Result<()> {
        let mut length = self.file.metadata()?.len();
        loop {
            if length.saturating_sub(self.offset) > reach {
                self.seek(length - reach);
            }
            let read = self.file.read_at(buffer, self.offset - self.behind.len() as u64)?;
            let new = buffer[..read].strip_prefix(self.behind.as_slice());
            let Some(new) = new.filter(|_| length >= self.offset) else {
                // It was truncated. Its length alone would not tell: it may have grown again.
                length = self.file.metadata()?.len();
                self.found = length;
                self.seek(0);
                continue;
            };
            if new.is_empty() {
                return Ok(());
            }
            let found = self.found.saturating_sub(self.offset).min(new.len() as u64);
            let (found, appended) = new.split_at(found as usize);
            self.lines.feed(found, &mut |line| each(line, Arrival::Found));
            self.lines.feed(appended, &mut |line| each(line, Arrival::Appended));
            self.offset += new.len() as u64;
            self.behind = buffer[read.saturating_sub(OVERLAP)..read].to_vec();
            self.last_grown = Some(now);
            if self.offset >= length {
                return Ok(());
            }
        }
    }

    fn seek(&mut self, offset: u64) {
        self.offset = offset;
        self.behind.clear();
        self.lines = if offset == 0 { Lines::default() } else { Lines::from_mid_line() };
    }
}

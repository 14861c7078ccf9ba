//! Zone files (RFC 1035 section 5), with BIND's reading wherever the RFC leaves a choice.
//!
//! The `lexer` cuts text into `word`s, the `reader` makes records of them with the help of
//! `rdata`, and `rules` sees that those form a zone. Every record keeps its place in its file.
//!
//! hickory's parser knows no line numbers, DS records or RFC 3597, and misreads `\DDD`. That of
//! the `domain` crate takes no units in a TTL.

mod lexer;
mod location;
mod parameters;
mod rdata;
mod reader;
mod rules;
mod word;

use std::io;
use std::path::Path;
use std::sync::Arc;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, Record};

#[cfg(test)]
pub(crate) use self::rdata::examples;

type Result<T, E = Fault> = std::result::Result<T, E>;

/// Gives the text of a file, with `\n` for every line ending.
type Open<'a> = &'a mut dyn FnMut(&Path) -> io::Result<String>;

/// One zone, as its file and those that it includes have it.
#[derive(Debug)]
pub struct ZoneFile {
    pub(crate) soa: Record<SOA>,
    pub(crate) soa_place: Place,
    /// The other records, in the order of the file and with none twice.
    pub(crate) entries: Vec<Entry>,
    pub(crate) warnings: Vec<Fault>,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) record: Record,
    pub(crate) place: Place,
}

/// Lines and characters count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: Arc<Path>,
    pub line: usize,
    pub column: usize,
}

/// An error or a warning about a zone file, and its likely fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}:{}: {problem}", place.file.display(), place.line)]
pub struct Fault {
    pub place: Place,
    pub problem: String,
    pub fix: String,
}

impl ZoneFile {
    /// Reads `text`, which is that of the file at `path`. `open` is called for each `$INCLUDE`.
    pub fn parse(path: &Path, text: &str, open: Open) -> Result<Self> {
        let start = Place { file: path.into(), line: 1, column: 1 };
        rules::zone(reader::read(&start.file, text, open)?, &start)
    }

    pub(crate) fn apex(&self) -> &Name {
        &self.soa.name
    }
}

impl Place {
    pub(crate) fn fault(&self, problem: impl Into<String>, fix: impl Into<String>) -> Fault {
        Fault { place: self.clone(), problem: problem.into(), fix: fix.into() }
    }
}

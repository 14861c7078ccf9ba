//! Zone files (RFC 1035 section 5), with BIND's reading wherever the RFC leaves a choice.
//!
//! The `lexer` cuts text into `word`s, the `reader` makes records of them with the help of
//! `rdata`, and `rules` sees that those form a zone. Every record keeps its place in its file.
//! `origin` and `providers` allow for files that were written for another server.
//!
//! hickory's parser knows no line numbers, DS records or RFC 3597, and misreads `\DDD`. That of
//! the `domain` crate takes no units in a TTL.

mod lexer;
mod location;
mod origin;
mod parameters;
mod providers;
mod rdata;
mod reader;
mod rules;
mod word;

use std::io;
use std::path::Path;
use std::sync::Arc;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, Record};

use self::origin::AssumedOrigin;
pub(crate) use self::providers::{Alias, Feature};
#[cfg(test)]
pub(crate) use self::rdata::examples;
pub(crate) use self::reader::MAX_RECORDS;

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
    pub(crate) aliases: Vec<Alias>,
    /// Set if only the file's name says which zone this is.
    pub(crate) assumed_origin: Option<AssumedOrigin>,
    pub(crate) warnings: Vec<Fault>,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) record: Record,
    pub(crate) place: Place,
    pub(crate) feature: Option<Feature>,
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
        if text.trim_start().starts_with(['{', '[']) {
            let fix = "Export it in BIND's format. For Route 53, `cli53 export` does that.";
            return Err(start.fault("this is JSON, and not a zone file", fix));
        }
        rules::zone(reader::read(&start.file, text, open)?, &start)
    }

    /// The domain that the file is named after.
    pub(crate) fn namesake(&self) -> Option<Name> {
        origin::from_file_name(&self.soa_place.file)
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

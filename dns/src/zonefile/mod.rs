//! Parses zone files (RFC 1035 section 5), and follows BIND wherever the RFC leaves a choice.
//!
//! - `lexer` cuts text into statements, and `token` reads one value.
//! - `reader` follows directives and makes records. `rdata`, `loc` and `svc_params` read their
//!   data.
//! - `validate` checks that the records form a zone.
//! - `origin` and `providers` handle files that were written for another server.
//!
//! hickory's parser is not used, since it has no line numbers, DS records or RFC 3597, and misreads
//! `\DDD`. The parser of the `domain` crate takes no units in a TTL.

mod lexer;
mod loc;
mod origin;
mod providers;
mod rdata;
mod reader;
mod svc_params;
mod token;
mod validate;

use std::io;
use std::path::Path;
use std::sync::Arc;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, Record};

use self::origin::AssumedOrigin;
pub(crate) use self::providers::{ProviderAlias, ProviderFeature};
#[cfg(test)]
pub(crate) use self::rdata::examples;
pub(crate) use self::reader::MAX_RECORDS;

type Result<T, E = Diagnostic> = std::result::Result<T, E>;

/// Returns the text of a file, with `\n` for every line ending.
type Open<'a> = &'a mut dyn FnMut(&Path) -> io::Result<String>;

/// One zone, as read from its file and the files that it includes.
#[derive(Debug)]
pub struct ZoneFile {
    pub(crate) soa: Record<SOA>,
    pub(crate) soa_location: Location,
    /// The other records, in the order of the file and without duplicates.
    pub(crate) entries: Vec<Entry>,
    pub(crate) aliases: Vec<ProviderAlias>,
    /// Set if only the file's name says which zone this is.
    pub(crate) assumed_origin: Option<AssumedOrigin>,
    pub(crate) warnings: Vec<Diagnostic>,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) record: Record,
    pub(crate) location: Location,
    pub(crate) feature: Option<ProviderFeature>,
}

/// A position in a file. Lines and columns count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub file: Arc<Path>,
    pub line: usize,
    pub column: usize,
}

/// An error or a warning about a zone file, and its likely fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}:{}: {problem}", place.file.display(), place.line)]
pub struct Diagnostic {
    pub place: Location,
    pub problem: String,
    pub fix: String,
}

impl ZoneFile {
    /// Parses `text`, the contents of the file at `path`. `open` is called for each `$INCLUDE`.
    pub fn parse(path: &Path, text: &str, open: Open) -> Result<Self> {
        let start = Location { file: path.into(), line: 1, column: 1 };
        if text.trim_start().starts_with(['{', '[']) {
            let fix = "Export it in BIND's format. For Route 53, `cli53 export` does that.";
            return Err(start.diagnostic("this is JSON, and not a zone file", fix));
        }
        validate::zone(reader::read(&start.file, text, open)?, &start)
    }

    /// Returns the domain that the file is named after, if any.
    pub(crate) fn origin_from_file_name(&self) -> Option<Name> {
        origin::from_file_name(&self.soa_location.file)
    }

    pub(crate) fn apex(&self) -> &Name {
        &self.soa.name
    }
}

impl Location {
    pub(crate) fn diagnostic(
        &self,
        problem: impl Into<String>,
        fix: impl Into<String>,
    ) -> Diagnostic {
        Diagnostic { place: self.clone(), problem: problem.into(), fix: fix.into() }
    }
}

//! Guesses the origin from the file's name. Files from BIND often have no `$ORIGIN`, since
//! named.conf supplies it.

use std::path::Path;

use hickory_proto::rr::Name;

use super::{Diagnostic, Location};

/// What people and control panels put before and after a zone's name, to name its file.
const PREFIXES: &[&str] = &["db", "forward", "fwd", "master", "named", "pri", "primary", "zone"];
const SUFFIXES: &[&str] =
    &["bind", "conf", "db", "dns", "forward", "fwd", "hosts", "txt", "zone", "zonefile"];

/// An origin that was taken from the file's name.
#[derive(Clone, Debug)]
pub(crate) struct AssumedOrigin {
    pub(crate) name: Name,
    /// The location of the first relative name that needed it.
    pub(super) location: Location,
}

impl AssumedOrigin {
    /// Returns the error for when nothing else confirms the guess.
    pub(crate) fn unconfirmed_error(&self) -> Diagnostic {
        self.location.diagnostic("the file does not say which zone it is for", ADD_ORIGIN_FIX)
    }
}

pub(super) const ADD_ORIGIN_FIX: &str =
    "Put your domain's name on the first line, as in `$ORIGIN example.org.`.";

/// Returns `example.org` for `db.example.org`, `example.org.zone` and the like.
pub(super) fn from_file_name(path: &Path) -> Option<Name> {
    let file = path.file_name()?.to_str()?.to_ascii_lowercase();
    let labels: Vec<&str> = file.split('.').collect();
    let start = usize::from(PREFIXES.contains(labels.first()?));
    let end = labels.iter().rposition(|label| !SUFFIXES.contains(label))?;
    let labels @ [first, .., last] = labels.get(start..=end)? else { return None };
    let is_label = |label: &&str| label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
    // A file that is named after the site may well hold the domain above it.
    let is_domain = *first != "www" && last.starts_with(|c: char| c.is_ascii_alphabetic());
    if !is_domain || !labels.iter().all(is_label) {
        return None;
    }
    Name::from_labels(labels.iter().map(|label| label.as_bytes())).ok()
}

//! The `secret_file` key: the secret that makes a machine a member of the pool.

use std::fmt;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::config::encoding;
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;

/// In bytes: enough that a random secret cannot be guessed.
const MIN_LENGTH: usize = 32;

/// The pool's secret, and a second one while it is being changed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secrets {
    presented: Vec<u8>,
    also_accepted: Option<Vec<u8>>,
}

impl Secrets {
    /// The secret with which this machine authenticates itself.
    pub(crate) fn presented(&self) -> &[u8] {
        &self.presented
    }

    /// The secrets that it accepts from other machines. The presented secret comes first.
    pub(crate) fn accepted(&self) -> impl Iterator<Item = &[u8]> {
        [self.presented()].into_iter().chain(self.also_accepted.as_deref())
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

pub(crate) fn read(field: &Field, warnings: &mut Vec<Diagnostic>) -> Result<Secrets> {
    let files = field.items();
    let ([first] | [first, _]) = files.as_slice() else {
        let fix = "Name one file, or two while changing the secret.";
        return Err(field.diagnostic(format!("this names {} files", files.len()), fix));
    };
    Ok(Secrets {
        presented: read_one(first, warnings)?,
        also_accepted: files.get(1).map(|second| read_one(second, warnings)).transpose()?,
    })
}

fn read_one(field: &Field, warnings: &mut Vec<Diagnostic>) -> Result<Vec<u8>> {
    let (path, at_field) =
        (field.path()?, |(problem, fix): ProblemAndFix| field.diagnostic(problem, fix));
    warnings.extend(permissions_warning(&path).map(at_field));
    load(&path).map_err(at_field)
}

/// What is wrong with a secret's file, and what to do.
type ProblemAndFix = (String, String);

pub(crate) fn load(path: &Path) -> Result<Vec<u8>, ProblemAndFix> {
    let (shown, quoted) = (path.display(), shell_word(&path.to_string_lossy()));
    let make = format!("`(umask 077; head -c 32 /dev/urandom | base64 > {quoted})`");

    let bytes = encoding::read_bytes(path).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::NotFound => {
                format!("Copy it from another node, or for a new pool make one: {make}.")
            }
            ErrorKind::PermissionDenied => {
                format!("Run this as its owner, or for the service: `chown floodway {quoted}`.")
            }
            _ => "Name a file that this user may read.".into(),
        };
        (format!("cannot read {shown}: {error}"), fix)
    })?;
    let secret = bytes.trim_ascii_end();
    if secret.len() < MIN_LENGTH {
        let problem =
            format!("{shown} holds {} bytes, and a secret needs {MIN_LENGTH}", secret.len());
        return Err((problem, format!("Make a longer one for all nodes: {make}.")));
    }
    Ok(secret.to_vec())
}

/// Returns a warning if every user can read the file.
pub(crate) fn permissions_warning(path: &Path) -> Option<ProblemAndFix> {
    let (shown, quoted) = (path.display(), shell_word(&path.to_string_lossy()));
    path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0).then(|| {
        let problem = format!("every user of this machine can read {shown}, and so join the pool");
        (problem, format!("Run `chmod o-r {quoted}`."))
    })
}

/// Quotes a path for a shell command that the operator will paste.
pub(crate) fn shell_word(path: &str) -> String {
    let path = if path.starts_with('-') { format!("./{path}") } else { path.into() };
    let plain = path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) }
}

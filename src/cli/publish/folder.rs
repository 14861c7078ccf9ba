//! Which of a folder's files are for visitors.

use std::collections::BTreeMap;
use std::fs::{self, DirEntry};
use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use floodway_proxies::publish::RuleFiles;

use crate::cli::UsageError;
use crate::config::Config;

/// Every node holds the list in memory. The limit also stops a walk that links make endlessly
/// large.
const MAX_ENTRIES: usize = 500_000;
/// RFC 8615. It counts only at the top.
const WELL_KNOWN: &str = ".well-known";
/// WinSCP's ending for a file that is arriving. Other uploaders begin such names with a dot.
pub(super) const PARTIAL: &str = ".filepart";
const MAX_LISTED: usize = 5;

pub(super) struct Folder {
    /// The folder's canonical path.
    top: PathBuf,
    /// Each file's path in the release, and on this machine.
    pub(super) files: Vec<(String, PathBuf)>,
    left_out: BTreeMap<SkipReason, Vec<String>>,
    entries: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SkipReason {
    Hidden,
    MacMetadata,
    Worker,
    LinkToOutside,
    LinkToHidden,
    BrokenLink,
    Special,
    NotUtf8,
    Partial,
}

impl Folder {
    pub(super) fn check(path: &Path) -> Result<(), UsageError> {
        let unreadable = |error| UsageError(format!("cannot publish {}: {error}", path.display()));
        fs::read_dir(path).map(drop).map_err(unreadable)
    }

    pub(super) fn list(path: &Path) -> Result<Self> {
        let top = fs::canonicalize(path).with_context(|| unreadable(path))?;
        let (files, left_out) = Default::default();
        let mut folder = Self { top: top.clone(), files, left_out, entries: 0 };
        folder.walk("", &mut vec![top])?;
        if folder.files.is_empty() {
            folder.warn_of_left_out();
        }
        let fix = "to withdraw the site's release, run `floodway unpublish`";
        ensure!(!folder.files.is_empty(), "{} has no file to publish; {fix}", path.display());
        Ok(folder)
    }

    pub(super) fn refuse_keys(&self, config: &Config) -> Result<()> {
        let keys =
            config.sites.values().filter_map(|site| fs::canonicalize(&site.pem.as_ref()?.key).ok());
        for key in keys {
            let is_among = self.files.iter().any(|(_, path)| *path == key);
            ensure!(
                !is_among,
                "{} is a site's private key; move it out of the folder",
                key.display()
            );
        }
        Ok(())
    }

    pub(super) fn warn_of_left_out(&self) {
        for (reason, names) in &self.left_out {
            let mut names =
                Vec::from_iter(names.iter().map(|name| name.escape_debug().to_string()));
            names.sort();
            if names.len() > MAX_LISTED {
                let more = names.split_off(MAX_LISTED).len();
                names.push(format!("and {more} more"));
            }
            let _ = writeln!(
                io::stderr(),
                "warning: left out {}: {}",
                reason.describe(),
                names.join(", ")
            );
        }
    }

    /// `ancestors` has the canonical paths of the folders from the top down to the one to list.
    fn walk(&mut self, prefix: &str, ancestors: &mut Vec<PathBuf>) -> Result<()> {
        let here = ancestors.last().expect("the ancestors include the top").clone();
        let entries = fs::read_dir(&here).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in entries.with_context(|| unreadable(&here))? {
            self.entries += 1;
            ensure!(self.entries <= MAX_ENTRIES, "it has over {MAX_ENTRIES} files and folders");
            let name = format!("{prefix}{}", entry.file_name().to_string_lossy());
            match self
                .classify(&entry, &name, ancestors)
                .with_context(|| unreadable(&entry.path()))?
            {
                Err(reason) => self.left_out.entry(reason).or_default().push(name),
                Ok((path, false)) => self.files.push((name, path)),
                Ok((path, true)) => {
                    ancestors.push(path);
                    self.walk(&format!("{name}/"), ancestors)?;
                    ancestors.pop();
                }
            }
        }
        Ok(())
    }

    /// Returns the entry's real path and whether it is a folder, or the reason to leave it out.
    fn classify(
        &self,
        entry: &DirEntry,
        name: &str,
        ancestors: &[PathBuf],
    ) -> io::Result<Result<(PathBuf, bool), SkipReason>> {
        if is_mac_metadata(&entry.file_name().to_string_lossy()) {
            return Ok(Err(SkipReason::MacMetadata));
        }
        if name == RuleFiles::WORKER {
            return Ok(Err(SkipReason::Worker));
        }
        if is_hidden(Path::new(name)) {
            return Ok(Err(SkipReason::Hidden));
        }
        if name.ends_with(PARTIAL) {
            return Ok(Err(SkipReason::Partial));
        }
        if entry.file_name().to_str().is_none() {
            return Ok(Err(SkipReason::NotUtf8));
        }
        let (mut path, mut kind) = (entry.path(), entry.file_type()?);
        if kind.is_symlink() {
            let Ok(real) = fs::canonicalize(&path) else { return Ok(Err(SkipReason::BrokenLink)) };
            match real.strip_prefix(&self.top) {
                Err(_) => return Ok(Err(SkipReason::LinkToOutside)),
                Ok(within) if is_hidden(within) => return Ok(Err(SkipReason::LinkToHidden)),
                Ok(_) => (kind, path) = (fs::metadata(&real)?.file_type(), real),
            }
        }
        Ok(match () {
            () if kind.is_dir() && ancestors.contains(&path) => Err(SkipReason::BrokenLink),
            () if kind.is_dir() || kind.is_file() => Ok((path, kind.is_dir())),
            () => Err(SkipReason::Special),
        })
    }
}

pub(super) fn is_hidden(path: &Path) -> bool {
    let has_a_dot = |part: Component| part.as_os_str().as_encoded_bytes().starts_with(b".");
    path.strip_prefix(WELL_KNOWN).unwrap_or(path).components().any(has_a_dot)
}

/// What the Finder, a zip file or a foreign disk leaves beside a Mac's files.
fn is_mac_metadata(name: &str) -> bool {
    name.starts_with("._") || ["__MACOSX", ".DS_Store", "Icon\r"].contains(&name)
}

pub(super) fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

impl SkipReason {
    fn describe(self) -> &'static str {
        match self {
            Self::Hidden => "dot files",
            Self::MacMetadata => "macOS metadata",
            Self::Worker => "server code, which the pool does not run",
            Self::LinkToOutside => "links that lead out of the folder",
            Self::LinkToHidden => "links to dot files",
            Self::BrokenLink => "links that are broken or go round",
            Self::Partial => "unfinished uploads",
            Self::Special => "pipes, sockets and devices",
            Self::NotUtf8 => "names that are not UTF-8",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn only_what_is_plainly_in_the_folder_is_published() {
        let outside = tempfile::tempdir().unwrap();
        let top = outside.path().join(".site");
        for file in
            ["../secret", "a/page", ".env", "a/.well-known/x", ".well-known/x", ".well-known/.y"]
        {
            fs::create_dir_all(top.join(file).parent().unwrap()).unwrap();
            fs::write(top.join(file), "").unwrap();
        }
        for (link, target) in [
            ("latest", "a"),
            ("copy", "a/page"),
            ("out", "../secret"),
            ("env", ".env"),
            ("gone", "nothing"),
            ("a/up", ".."),
        ] {
            symlink(target, top.join(link)).unwrap();
        }
        fs::write(top.join(OsStr::from_bytes(b"\x94\xf0")), "").unwrap();
        let _socket = UnixListener::bind(top.join("socket")).unwrap();

        let folder = Folder::list(&top).unwrap();
        let sorted = |mut names: Vec<&str>| (names.sort_unstable(), names.join(" ")).1;
        let files = sorted(folder.files.iter().map(|(name, _)| name.as_str()).collect());
        assert_eq!(files, ".well-known/x a/page copy latest/page");
        let left_out =
            |reason| sorted(folder.left_out[&reason].iter().map(String::as_str).collect());
        assert_eq!(
            left_out(SkipReason::Hidden),
            ".env .well-known/.y a/.well-known latest/.well-known"
        );
        assert_eq!(left_out(SkipReason::BrokenLink), "a/up gone latest/up");
        assert_eq!(
            [
                SkipReason::LinkToOutside,
                SkipReason::LinkToHidden,
                SkipReason::Special,
                SkipReason::NotUtf8
            ]
            .map(left_out),
            ["out", "env", "socket", "\u{fffd}\u{fffd}"]
        );
    }
}

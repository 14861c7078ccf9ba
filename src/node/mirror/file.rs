//! A mirror's manifest on disk, so that a node knows after a restart which copies it must keep.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use floodway_http::durable;
use floodway_overlay::names::SiteName;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::manifest::{Bucket, Manifest};
use crate::node::state_folder;
use crate::status::mirror::CrawlReport;

/// Rises when a node writes something that an older one could not read.
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    format: u32,
    crawl: Option<CrawlReport>,
    entries: Bucket,
}

/// The folder of all manifests, in the cache's `folder`.
pub(super) fn folder(cache: &Path) -> PathBuf {
    cache.join("mirrors")
}

pub(super) fn path(folder: &Path, site: &SiteName) -> PathBuf {
    folder.join(site.as_str())
}

/// The other nodes have the same list, so one that cannot be read counts as empty.
pub(super) fn load(path: &Path) -> Manifest {
    let read = || match serde_json::from_slice(&fs::read(path)?)? {
        contents @ Contents { format: FORMAT, .. } => Ok(contents),
        Contents { format, .. } => Err(io::Error::other(format!("it has format {format}"))),
    };
    match read() {
        Ok(Contents { crawl, entries, .. }) => return Manifest::new(entries, crawl),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
        Err(error) => warn!("cannot read {} ({error}), so the pool will be asked", path.display()),
    }
    Manifest::new(Vec::new(), None)
}

impl Contents {
    pub(super) fn of(manifest: &Manifest) -> Self {
        Self { format: FORMAT, crawl: manifest.crawl().cloned(), entries: manifest.entries() }
    }

    /// After a crash at any point, the file is either the old one or the new one. It blocks.
    pub(super) fn save(&self, path: &Path) -> io::Result<()> {
        let folder = path.parent().unwrap_or(path);
        state_folder::make(folder)?;
        durable::replace(path, &path.with_added_extension("_draft"), &serde_json::to_vec(self)?)
    }
}

/// Removes all else in the folder: the manifests of other sites, and drafts.
pub(super) fn keep_only(folder: &Path, is_kept: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if !entry.file_name().to_str().is_some_and(&is_kept) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use floodway_overlay::names::ObjectId;

    use super::*;

    const FORMAT_1: &str = include_str!("../fixtures/mirror-1.json");

    #[test]
    fn format_1_opens_and_is_what_is_written() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("example.org");
        fs::write(&path, FORMAT_1).unwrap();
        let manifest = load(&path);
        assert_eq!(manifest.page(ObjectId::of("http://example.org/")).unwrap().bytes, 4100);
        assert_eq!((manifest.size().0, manifest.crawl().unwrap().left_out.len()), (1, 1));

        Contents::of(&manifest).save(&path).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), FORMAT_1.trim_end());
    }

    #[test]
    fn a_damaged_or_newer_manifest_counts_as_empty() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("example.org");
        for text in [&FORMAT_1[..60], &FORMAT_1.replace(r#""format":1"#, r#""format":2"#)] {
            fs::write(&path, text).unwrap();
            assert_eq!(load(&path).size(), (0, 0));
        }
    }
}

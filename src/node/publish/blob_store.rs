//! One site's releases on this node's disk. Most methods block.
//!
//! ```text
//! blobs/<hash>    files, their compressed forms, and the manifests' roots and buckets
//! <hash>.json     a marker: a second copy of a root, written when all its blobs are synced
//! ```
//!
//! So a crash leaves only complete releases, and blobs that belong to no release. Those blobs are
//! hashed before they are used.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use floodway_overlay::content::{Blob, ContentHash};
use floodway_proxies::publish::Rules;
use parking_lot::Mutex;
use tempfile::NamedTempFile;
use tracing::warn;

use crate::node::state_folder;
use crate::publish::hashing::copy_and_hash;
use crate::publish::manifest;
use crate::publish::manifest::{Bucket, Manifest, ParseError, Root};

/// Up to this many new files are synced one by one. For more, syncing the whole file system is
/// quicker.
const MAX_SINGLE_SYNCS: usize = 64;
const TEMPORARY_PREFIX: &str = "draft-";

pub(crate) struct BlobStore {
    folder: PathBuf,
    blobs: Mutex<HashMap<ContentHash, BlobState>>,
    releases: Mutex<HashMap<ContentHash, StoredRelease>>,
}

/// What is known about a file in `blobs/`.
#[derive(Clone, Copy, PartialEq)]
enum BlobState {
    Unverified,
    Verified,
    /// Verified, and synced so that it survives a power cut.
    Durable,
}

struct StoredRelease {
    /// `None` while the root or a bucket is damaged.
    manifest: Option<Arc<Manifest>>,
    is_complete: bool,
}

impl BlobStore {
    /// A damaged release gets a warning, and is repaired later from another node. A release in a
    /// newer format is an error.
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        let store = Self { folder, blobs: Mutex::default(), releases: Mutex::default() };
        let found = list_hashes(&store.blobs_folder(), "")?;
        store.blobs.lock().extend(found.into_iter().map(|hash| (hash, BlobState::Unverified)));
        for release in list_hashes(&store.folder, ".json")? {
            let path = store.marker_path(release);
            let mut manifest = None;
            let checked = read_checked(&path, release)
                .and_then(|root| store.assemble(&root))
                .and_then(|loaded| store.check_lengths(manifest.insert(Arc::new(loaded))));
            if let Err(error) = &checked {
                if let Some(newer @ ParseError::Newer(_)) = error.downcast_ref() {
                    bail!("{} {newer}; run that, or move its folder away", path.display());
                }
                warn!("release {release:.12} is not whole, so the pool will be asked: {error:#}");
            }
            let is_complete = checked.is_ok();
            store.releases.lock().insert(release, StoredRelease { manifest, is_complete });
        }
        Ok(store)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn location(&self, hash: ContentHash) -> PathBuf {
        self.blobs_folder().join(hash.to_string())
    }

    pub(crate) fn releases(&self) -> Vec<ContentHash> {
        self.releases.lock().keys().copied().collect()
    }

    pub(crate) fn manifest(&self, release: ContentHash) -> Option<Arc<Manifest>> {
        self.releases.lock().get(&release)?.manifest.clone()
    }

    pub(crate) fn is_complete(&self, release: ContentHash) -> bool {
        self.releases.lock().get(&release).is_some_and(|stored| stored.is_complete)
    }

    /// Marks a blob as possibly damaged, and the releases that need it as incomplete. Returns
    /// whether the blob had been trusted until now.
    pub(crate) fn mark_unverified(&self, hash: ContentHash) -> bool {
        let mut blobs = self.blobs.lock();
        let Some(state) = blobs.get_mut(&hash).filter(|it| **it != BlobState::Unverified) else {
            return false;
        };
        *state = BlobState::Unverified;
        drop(blobs);
        for StoredRelease { manifest, is_complete } in self.releases.lock().values_mut() {
            *is_complete &=
                !manifest.iter().flat_map(|it| it.blobs()).any(|blob| blob.hash == hash);
        }
        true
    }

    /// Whether the blob is here and intact. Its file is hashed unless it is already verified and
    /// has the given `length`.
    pub(crate) fn has(&self, hash: ContentHash, length: Option<u64>) -> bool {
        let Some(state) = self.blobs.lock().get(&hash).copied() else { return false };
        let has_length =
            |length| fs::metadata(self.location(hash)).is_ok_and(|it| it.len() == length);
        if state != BlobState::Unverified && length.is_some_and(has_length) {
            return true;
        }
        let found =
            File::open(self.location(hash)).and_then(|file| copy_and_hash(file, io::sink()));
        let is_intact = found.is_ok_and(|found| found == hash);
        if !is_intact {
            self.mark_unverified(hash);
        } else if state == BlobState::Unverified {
            self.blobs.lock().insert(hash, BlobState::Verified);
        }
        is_intact
    }

    /// Stores `bytes` if they have that hash.
    pub(crate) fn put(&self, hash: ContentHash, bytes: impl Read) -> io::Result<()> {
        let mut temporary = self.temporary_file()?;
        if copy_and_hash(bytes, temporary.as_file_mut())? == hash {
            temporary.persist(self.location(hash))?;
            self.blobs.lock().insert(hash, BlobState::Verified);
        }
        Ok(())
    }

    pub(crate) fn read(&self, hash: ContentHash) -> Result<Vec<u8>> {
        let read = read_checked(&self.location(hash), hash);
        read.inspect_err(|_| _ = self.mark_unverified(hash))
    }

    /// Builds the manifest of a root whose buckets are all here.
    pub(crate) fn assemble(&self, root: &[u8]) -> Result<Manifest> {
        let mut buckets = std::collections::BTreeMap::new();
        let Root { buckets: entries, routing, .. } = Root::parse(root)?;
        for (number, entry) in entries {
            let bucket = match self.parsed_bucket(number, entry.blob) {
                Some(bucket) => bucket,
                None => Arc::new(serde_json::from_slice(&self.read(entry.blob.hash)?)?),
            };
            buckets.insert(number, (entry.blob, bucket));
        }
        Ok(Manifest { root: Blob::of(root), buckets, routing: routing.as_ref().map(Rules::new) })
    }

    /// Syncs a release whose blobs are all here and writes its marker, so that it survives a power
    /// cut.
    pub(crate) fn commit(&self, manifest: Manifest, root: &[u8]) -> io::Result<()> {
        let unsynced: HashSet<_> = {
            let blobs = self.blobs.lock();
            let is_unsynced = |hash: &_| blobs.get(hash) != Some(&BlobState::Durable);
            manifest.blobs().map(|blob| blob.hash).filter(is_unsynced).collect()
        };
        let mut marker = self.temporary_file()?;
        marker.write_all(root)?;
        if unsynced.len() > MAX_SINGLE_SYNCS {
            rustix::fs::syncfs(marker.as_file())?;
        } else {
            unsynced.iter().try_for_each(|&hash| File::open(self.location(hash))?.sync_all())?;
        }
        File::open(self.blobs_folder())?.sync_all()?;
        marker.as_file().sync_all()?;
        let release = manifest.root.hash;
        marker.persist(self.marker_path(release))?;
        File::open(&self.folder)?.sync_all()?;
        self.blobs.lock().extend(unsynced.into_iter().map(|hash| (hash, BlobState::Durable)));
        let stored = StoredRelease { manifest: Some(Arc::new(manifest)), is_complete: true };
        self.releases.lock().insert(release, stored);
        Ok(())
    }

    /// Removes the releases that are not `wanted`, and every blob that no remaining release needs.
    /// With `keep_uncommitted`, blobs of a release that was never committed stay. Nothing may be
    /// put meanwhile.
    pub(crate) fn keep_only(
        &self,
        wanted: &HashSet<ContentHash>,
        keep_uncommitted: bool,
    ) -> io::Result<()> {
        for release in self.releases().into_iter().filter(|release| !wanted.contains(release)) {
            remove(&self.marker_path(release))?;
            self.releases.lock().remove(&release);
        }
        let manifests = self.releases.lock().values().map(|it| it.manifest.clone()).collect();
        // If a manifest is damaged, any blob might belong to it.
        let Some::<Vec<_>>(manifests) = manifests else { return Ok(()) };
        let named = manifests.iter().flat_map(|manifest| manifest.blobs());
        let named: HashSet<_> = named.map(|blob| blob.hash).collect();
        let is_unused = |hash: &_, state: &mut _| {
            !named.contains(hash) && (*state == BlobState::Durable || !keep_uncommitted)
        };
        let unused = Vec::from_iter(self.blobs.lock().extract_if(is_unused));
        unused.into_iter().try_for_each(|(hash, _)| remove(&self.location(hash)))
    }

    /// Trusts the blobs of a committed release without hashing them, if their lengths are right.
    fn check_lengths(&self, manifest: &Manifest) -> Result<()> {
        let (mut blobs, mut outcome) = (self.blobs.lock(), Ok(()));
        for Blob { hash, length } in manifest.blobs() {
            if blobs.get(&hash) == Some(&BlobState::Durable) {
                continue;
            }
            let path = self.location(hash);
            if fs::metadata(&path).is_ok_and(|file| file.len() == length) {
                blobs.insert(hash, BlobState::Durable);
            } else {
                outcome = Err(anyhow!("{} is missing or damaged", path.display()));
            }
        }
        outcome
    }

    fn parsed_bucket(&self, number: u8, blob: Blob) -> Option<Arc<Bucket>> {
        let releases = self.releases.lock();
        let mut buckets =
            releases.values().filter_map(|it| it.manifest.as_ref()?.buckets.get(&number));
        buckets.find(|(other, _)| *other == blob).map(|(_, bucket)| bucket.clone())
    }

    fn temporary_file(&self) -> io::Result<NamedTempFile> {
        let folder = self.blobs_folder();
        let create = || NamedTempFile::with_prefix_in(TEMPORARY_PREFIX, &folder);
        create().or_else(|_| state_folder::make(&folder).and_then(|()| create()))
    }

    fn blobs_folder(&self) -> PathBuf {
        self.folder.join("blobs")
    }

    fn marker_path(&self, release: ContentHash) -> PathBuf {
        self.folder.join(format!("{release}.json"))
    }
}

/// Lists the files whose names are a hash and `ending`. It also removes the temporary files that a
/// crash has left.
fn list_hashes(folder: &Path, ending: &str) -> Result<Vec<ContentHash>> {
    let names = fs::read_dir(folder).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()
    });
    let names = match names {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            vec![]
        }
        names => names.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    let names = names.iter().filter_map(|name| name.to_str());
    for temporary in names.clone().filter(|name| name.starts_with(TEMPORARY_PREFIX)) {
        let _ = fs::remove_file(folder.join(temporary));
    }
    Ok(names.filter_map(|name| name.strip_suffix(ending)?.parse().ok()).collect())
}

fn read_checked(path: &Path, hash: ContentHash) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|it| it.take(manifest::MAX_BYTES).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(ContentHash::of(&bytes) == hash, "{} is damaged", path.display());
    Ok(bytes)
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|e| if e.kind() == ErrorKind::NotFound { Ok(()) } else { Err(e) })
}

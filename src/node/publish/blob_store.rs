//! One site's releases on this node's disk. Most of this blocks.
//!
//! ```text
//! blobs/<hash>    files, their compressed forms, and the manifests' roots and sheets
//! <hash>.json     a root once more, written when all that it names is safely on the disk
//! ```
//!
//! So a crash leaves whole releases, and blobs that none names. Those are hashed before any use.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use floodway_overlay::{Blob, ContentHash};
use floodway_proxies::Routing;
use parking_lot::Mutex;
use tempfile::NamedTempFile;
use tracing::warn;

use crate::node::state_folder;
use crate::publish::manifest;
use crate::publish::manifest::{Manifest, Root, Sheet, Unreadable};

/// Up to this many new files are synced one by one. For more, syncing their file system is quicker.
const FEW: usize = 64;
const DRAFT: &str = "draft-";

pub(crate) struct Depot {
    folder: PathBuf,
    blobs: Mutex<HashMap<ContentHash, Standing>>,
    releases: Mutex<HashMap<ContentHash, Kept>>,
}

/// What is known of a file in `blobs`.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Doubtful,
    Sound,
    /// Sound, and would still be after a power cut.
    Durable,
}

struct Kept {
    /// `None` while its root or a sheet is damaged.
    manifest: Option<Arc<Manifest>>,
    is_whole: bool,
}

impl Depot {
    /// A damaged release is warned of, and left for a peer's copy to mend. A newer one is an error.
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        let depot = Self { folder, blobs: Mutex::default(), releases: Mutex::default() };
        let found = named_by_hash(&depot.blobs_folder(), "")?;
        depot.blobs.lock().extend(found.into_iter().map(|hash| (hash, Standing::Doubtful)));
        for release in named_by_hash(&depot.folder, ".json")? {
            let path = depot.mark(release);
            let mut manifest = None;
            let checked = read_checked(&path, release)
                .and_then(|root| depot.assemble(&root))
                .and_then(|loaded| depot.check_lengths(manifest.insert(Arc::new(loaded))));
            if let Err(why) = &checked {
                if let Some(newer @ Unreadable::Newer(_)) = why.downcast_ref() {
                    bail!("{} {newer}; run that, or move its folder away", path.display());
                }
                warn!("release {release:.12} is not whole, so the pool will be asked: {why:#}");
            }
            let is_whole = checked.is_ok();
            depot.releases.lock().insert(release, Kept { manifest, is_whole });
        }
        Ok(depot)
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

    pub(crate) fn is_whole(&self, release: ContentHash) -> bool {
        self.releases.lock().get(&release).is_some_and(|kept| kept.is_whole)
    }

    /// Says whether the file had been taken to be sound.
    pub(crate) fn doubt(&self, hash: ContentHash) -> bool {
        let mut blobs = self.blobs.lock();
        let Some(standing) = blobs.get_mut(&hash).filter(|it| **it != Standing::Doubtful) else {
            return false;
        };
        *standing = Standing::Doubtful;
        drop(blobs);
        for Kept { manifest, is_whole } in self.releases.lock().values_mut() {
            *is_whole &= !manifest.iter().flat_map(|it| it.blobs()).any(|blob| blob.hash == hash);
        }
        true
    }

    /// A file that is in doubt, or has not the `length` that it should, is hashed to find out.
    pub(crate) fn has(&self, hash: ContentHash, length: Option<u64>) -> bool {
        let Some(standing) = self.blobs.lock().get(&hash).copied() else { return false };
        let is_as_long =
            |length| fs::metadata(self.location(hash)).is_ok_and(|it| it.len() == length);
        if standing != Standing::Doubtful && length.is_some_and(is_as_long) {
            return true;
        }
        let found = File::open(self.location(hash)).and_then(|file| copy(file, io::sink()));
        let is_sound = found.is_ok_and(|found| found == hash);
        if !is_sound {
            self.doubt(hash);
        } else if standing == Standing::Doubtful {
            self.blobs.lock().insert(hash, Standing::Sound);
        }
        is_sound
    }

    /// Stores `bytes` if they have that hash.
    pub(crate) fn put(&self, hash: ContentHash, bytes: impl Read) -> io::Result<()> {
        let mut draft = self.draft()?;
        if copy(bytes, draft.as_file_mut())? == hash {
            draft.persist(self.location(hash))?;
            self.blobs.lock().insert(hash, Standing::Sound);
        }
        Ok(())
    }

    pub(crate) fn read(&self, hash: ContentHash) -> Result<Vec<u8>> {
        let read = read_checked(&self.location(hash), hash);
        read.inspect_err(|_| _ = self.doubt(hash))
    }

    /// The manifest of a root whose sheets are here.
    pub(crate) fn assemble(&self, root: &[u8]) -> Result<Manifest> {
        let mut sheets = std::collections::BTreeMap::new();
        let Root { sheets: entries, routing, .. } = Root::parse(root)?;
        for (number, entry) in entries {
            let sheet = match self.parsed_sheet(number, entry.blob) {
                Some(sheet) => sheet,
                None => Arc::new(serde_json::from_slice(&self.read(entry.blob.hash)?)?),
            };
            sheets.insert(number, (entry.blob, sheet));
        }
        Ok(Manifest { root: Blob::of(root), sheets, routing: routing.as_ref().map(Routing::new) })
    }

    /// Makes a release whose blobs are all here outlast a power cut.
    pub(crate) fn seal(&self, manifest: Manifest, root: &[u8]) -> io::Result<()> {
        let unsynced: HashSet<_> = {
            let blobs = self.blobs.lock();
            let is_unsynced = |hash: &_| blobs.get(hash) != Some(&Standing::Durable);
            manifest.blobs().map(|blob| blob.hash).filter(is_unsynced).collect()
        };
        let mut mark = self.draft()?;
        mark.write_all(root)?;
        if unsynced.len() > FEW {
            rustix::fs::syncfs(mark.as_file())?;
        } else {
            unsynced.iter().try_for_each(|&hash| File::open(self.location(hash))?.sync_all())?;
        }
        File::open(self.blobs_folder())?.sync_all()?;
        mark.as_file().sync_all()?;
        let release = manifest.root.hash;
        mark.persist(self.mark(release))?;
        File::open(&self.folder)?.sync_all()?;
        self.blobs.lock().extend(unsynced.into_iter().map(|hash| (hash, Standing::Durable)));
        let kept = Kept { manifest: Some(Arc::new(manifest)), is_whole: true };
        self.releases.lock().insert(release, kept);
        Ok(())
    }

    /// Removes the other releases, and every blob that none of these names, unless it is loose: of a
    /// release that was never sealed. Nothing may be put meanwhile.
    pub(crate) fn keep_only(
        &self,
        wanted: &HashSet<ContentHash>,
        and_loose: bool,
    ) -> io::Result<()> {
        for release in self.releases().into_iter().filter(|release| !wanted.contains(release)) {
            remove(&self.mark(release))?;
            self.releases.lock().remove(&release);
        }
        let manifests = self.releases.lock().values().map(|it| it.manifest.clone()).collect();
        // There is no telling what a damaged manifest names.
        let Some::<Vec<_>>(manifests) = manifests else { return Ok(()) };
        let named = manifests.iter().flat_map(|manifest| manifest.blobs());
        let named: HashSet<_> = named.map(|blob| blob.hash).collect();
        let is_spare = |hash: &_, standing: &mut _| {
            !named.contains(hash) && (*standing == Standing::Durable || !and_loose)
        };
        let spare = Vec::from_iter(self.blobs.lock().extract_if(is_spare));
        spare.into_iter().try_for_each(|(hash, _)| remove(&self.location(hash)))
    }

    /// Takes a sealed release's blobs to be what they were, if their lengths are.
    fn check_lengths(&self, manifest: &Manifest) -> Result<()> {
        let (mut blobs, mut outcome) = (self.blobs.lock(), Ok(()));
        for Blob { hash, length } in manifest.blobs() {
            if blobs.get(&hash) == Some(&Standing::Durable) {
                continue;
            }
            let path = self.location(hash);
            if fs::metadata(&path).is_ok_and(|file| file.len() == length) {
                blobs.insert(hash, Standing::Durable);
            } else {
                outcome = Err(anyhow!("{} is missing or damaged", path.display()));
            }
        }
        outcome
    }

    fn parsed_sheet(&self, number: u8, blob: Blob) -> Option<Arc<Sheet>> {
        let releases = self.releases.lock();
        let mut sheets =
            releases.values().filter_map(|it| it.manifest.as_ref()?.sheets.get(&number));
        sheets.find(|(other, _)| *other == blob).map(|(_, sheet)| sheet.clone())
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let folder = self.blobs_folder();
        let create = || NamedTempFile::with_prefix_in(DRAFT, &folder);
        create().or_else(|_| state_folder::make(&folder).and_then(|()| create()))
    }

    fn blobs_folder(&self) -> PathBuf {
        self.folder.join("blobs")
    }

    fn mark(&self, release: ContentHash) -> PathBuf {
        self.folder.join(format!("{release}.json"))
    }
}

/// It also clears away the drafts that a crash has left.
fn named_by_hash(folder: &Path, ending: &str) -> Result<Vec<ContentHash>> {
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
    for draft in names.clone().filter(|name| name.starts_with(DRAFT)) {
        let _ = fs::remove_file(folder.join(draft));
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

/// Gives the hash of what it has copied.
pub(crate) fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<ContentHash> {
    let (mut hasher, mut buffer) = (blake3::Hasher::new(), [0; 64 << 10]);
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(hasher.finalize().into()),
            count => {
                hasher.update(&buffer[..count]);
                to.write_all(&buffer[..count])?;
            }
        }
    }
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|e| if e.kind() == ErrorKind::NotFound { Ok(()) } else { Err(e) })
}

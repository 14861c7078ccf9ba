//! Makes a release of a folder's files. It reuses the buckets and compressed forms of the previous
//! release where it can.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{Context, Result, ensure};
use floodway_overlay::content::{Blob, ContentHash};
use floodway_proxies::publish::{PublishedFile, RuleFiles, nfc};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::compress::compress;
use super::folder::{Folder, unreadable};
use super::media_type::{is_worth_reading, media_type};
use crate::config::{Config, Secrets};
use crate::publish::manifest::{Bucket, BucketEntry, Root, bucket_of};

/// A larger file is not read into memory, and so is not compressed.
const MAX_READ: u64 = 32 << 20;
const MAX_SECRET: u64 = 64 << 10;

/// What a release is made of. The default is the empty release.
#[derive(Default)]
pub(super) struct Contents {
    /// The files with their hashes, by the manifest's buckets.
    buckets: BTreeMap<u8, Vec<SourceFile>>,
    rules: Option<RuleFiles>,
    /// These count a file once, even if it is listed under two names.
    pub(super) files: usize,
    pub(super) bytes: u64,
}

struct SourceFile {
    name: String,
    path: PathBuf,
    plain: Blob,
    is_stored: bool,
}

/// What the node has sent of the site's current release.
#[derive(Default)]
pub(super) struct PreviousRelease {
    pub(super) entries: BTreeMap<u8, BucketEntry>,
    /// The files in those buckets that have changed.
    pub(super) files: Bucket,
}

pub(super) struct Packed {
    pub(super) release: ContentHash,
    /// The path of each blob, except for the blobs that are reused from the previous release.
    pub(super) locations: HashMap<ContentHash, PathBuf>,
    _scratch: TempDir,
}

impl Contents {
    pub(super) fn of(folder: Folder, rules: RuleFiles, config: &Config) -> Result<Self> {
        let mut files = folder.files;
        files.sort();
        let blobs = on_all_cores("Reading", &files, |(_, path)| hash(path, &config.secrets))?;
        let bytes = blobs.iter().map(|blob| blob.length).sum();
        // A URL may spell a name as it is on the disk, or in the composed form (NFC) that people
        // type. Both lead to the file, unless another file has exactly that name.
        let mut by_name = BTreeMap::new();
        for ((name, path), plain) in files.iter().zip(blobs) {
            by_name.insert(Cow::from(name), (path, plain));
            by_name.entry(nfc(name)).or_insert((path, plain));
        }
        let mut buckets = BTreeMap::<_, Vec<_>>::new();
        for (name, (path, plain)) in by_name {
            let (name, path) = (name.into_owned(), path.clone());
            let is_stored = config.store.as_ref().is_some_and(|store| plain.length >= store.large);
            buckets.entry(bucket_of(&name)).or_default().push(SourceFile {
                name,
                path,
                plain,
                is_stored,
            });
        }
        Ok(Self { buckets, rules: Some(rules), files: files.len(), bytes })
    }

    pub(super) fn has_rules(&self) -> bool {
        self.rules.as_ref().is_some_and(|rules| !rules.is_empty())
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.buckets.values().flatten().map(|source| source.name.as_str())
    }

    /// The files that belong in the store.
    pub(super) fn stored(&self) -> impl Iterator<Item = (Blob, &Path)> {
        self.buckets.values().flatten().filter(|it| it.is_stored).map(|it| (it.plain, &*it.path))
    }

    /// Whether that bucket of another release lists exactly the same files.
    pub(super) fn matches(&self, number: u8, entry: &BucketEntry) -> bool {
        self.buckets.get(&number).is_some_and(|sources| fingerprint(sources) == entry.fingerprint)
    }

    pub(super) fn pack(&self, previous: &PreviousRelease) -> Result<Packed> {
        let scratch = Scratch::new()?;
        let mut entries = previous.entries.clone();
        entries.retain(|&number, entry| self.matches(number, entry));
        let changed =
            Vec::from_iter(self.buckets.iter().filter(|(number, _)| !entries.contains_key(number)));
        let sources = Vec::from_iter(changed.iter().flat_map(|(_, sources)| *sources));
        let described = on_all_cores("Compressing", &sources, |source| {
            let known = previous.files.get(&source.name).filter(|file| file.plain == source.plain);
            let known =
                known.map(|file| PublishedFile { is_stored: source.is_stored, ..file.clone() });
            known.map_or_else(|| source.describe(&scratch), Ok)
        })?;
        let mut described = described.into_iter();
        for (&number, sources) in changed {
            let names = sources.iter().map(|source| source.name.clone());
            let blob =
                scratch.add(&serde_json::to_vec(&Bucket::from_iter(names.zip(&mut described)))?)?;
            let stored = sources.iter().filter(|it| it.is_stored).map(|it| it.plain.hash).collect();
            entries.insert(number, BucketEntry { blob, fingerprint: fingerprint(sources), stored });
        }
        let release = scratch.add(&Root::new(entries, self.rules.clone()).to_bytes())?.hash;
        let mut locations = scratch.paths.into_inner();
        locations
            .extend(self.buckets.values().flatten().map(|it| (it.plain.hash, it.path.clone())));
        Ok(Packed { release, locations, _scratch: scratch.folder })
    }
}

impl SourceFile {
    fn describe(&self, scratch: &Scratch) -> Result<PublishedFile> {
        let Self { name, path, plain, is_stored } = self;
        let is_read = plain.length <= MAX_READ && is_worth_reading(name);
        let bytes =
            is_read.then(|| fs::read(path)).transpose().with_context(|| unreadable(path))?;
        let is_the_same = bytes.as_ref().is_none_or(|bytes| Blob::of(bytes) == *plain);
        ensure!(is_the_same, "{} changed while it was being read; publish again", path.display());
        let forms = compress(bytes.as_deref().unwrap_or_default())?;
        let [gzip, brotli] = forms.map(|form| form.map(|form| scratch.add(&form)).transpose());
        let media_type = media_type(name, bytes.as_deref());
        Ok(PublishedFile {
            media_type,
            plain: *plain,
            is_stored: *is_stored,
            gzip: gzip?,
            brotli: brotli?,
        })
    }
}

/// Hashes a file, and fails if it holds the pool's secret.
fn hash(path: &Path, secrets: &Secrets) -> Result<Blob> {
    let (mut hasher, mut start) = (blake3::Hasher::new(), Vec::with_capacity(MAX_SECRET as usize));
    let read = File::open(path).and_then(|mut file| {
        (&mut file).take(MAX_SECRET).read_to_end(&mut start)?;
        hasher.update(&start).update_reader(file).map(drop)
    });
    read.with_context(|| unreadable(path))?;
    ensure!(
        !secrets.accepted().any(|secret| secret == start.trim_ascii_end()),
        "{} is the pool's secret; publish a folder that holds only the site",
        path.display()
    );
    Ok(Blob { hash: hasher.finalize().into(), length: hasher.count() })
}

fn fingerprint(sources: &[SourceFile]) -> ContentHash {
    let mut hasher = blake3::Hasher::new();
    for SourceFile { name, plain, is_stored, .. } in sources {
        hasher.update(name.as_bytes()).update(&[0]).update(plain.hash.as_bytes());
        hasher.update(if *is_stored { &[0] } else { &[] });
    }
    hasher.finalize().into()
}

/// Holds the blobs that are made here until they have been sent.
struct Scratch {
    folder: TempDir,
    paths: Mutex<HashMap<ContentHash, PathBuf>>,
}

impl Scratch {
    fn new() -> Result<Self> {
        Ok(Self { folder: tempfile::tempdir().map_err(scratch_error)?, paths: Mutex::default() })
    }

    fn add(&self, bytes: &[u8]) -> Result<Blob> {
        let blob = Blob::of(bytes);
        let path = self.folder.path().join(blob.hash.to_string());
        if self.paths.lock().insert(blob.hash, path.clone()).is_none() {
            fs::write(path, bytes).map_err(scratch_error)?;
        }
        Ok(blob)
    }
}

fn scratch_error(error: io::Error) -> anyhow::Error {
    let folder = std::env::temp_dir();
    anyhow::anyhow!("cannot write in {}: {error}; set TMPDIR to another folder", folder.display())
}

/// Runs `work` on each file, with a progress bar. The results are in the order of `files`.
fn on_all_cores<F: Sync, R: Send + Sync>(
    label: &str,
    files: &[F],
    work: impl Fn(&F) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let style =
        ProgressStyle::with_template(&format!("{label} {{wide_bar}} {{pos}}/{{len}} files"))?;
    let bar = ProgressBar::new(files.len() as u64)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let (results, next) =
        (Vec::from_iter(files.iter().map(|_| OnceLock::new())), AtomicUsize::new(0));
    let worker = || {
        while let index = next.fetch_add(1, Relaxed)
            && let Some(file) = files.get(index)
        {
            if results[index].get_or_init(|| work(file)).is_err() {
                next.store(files.len(), Relaxed);
            }
            bar.inc(1);
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(worker))));
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

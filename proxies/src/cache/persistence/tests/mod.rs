//! A cache with a folder, which the tests crash and start again.

mod crashes;
mod purges;
mod room;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::fixtures::head;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::PurgeMark;
use http::{HeaderMap, StatusCode};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tokio::time::Instant;

use super::format::{self, State};
use crate::cache::{Ban, Cache, CachedResponse, Found, Located, PartSet, StoredBody, Tier, Writer};
use crate::settings::Disk;

const KIB: usize = 1 << 10;
const MEMORY: u64 = 4 << 20;
/// The sizes of a body that is in its record, in a file of its own, and never in memory.
const SIZES: [usize; 3] = [100, 40 * KIB, 600 * KIB];

/// A node's cache, whose writes happen when a test asks for them.
struct Node {
    cache: Arc<Cache>,
    folder: TempDir,
    disk: u64,
}

fn url(path: &str) -> Url {
    Url::parse(&format!("http://example.org{path}")).unwrap()
}

fn object(path: &str) -> ObjectId {
    ObjectId::of(url(path).as_str())
}

fn body(seed: u8, length: usize) -> Bytes {
    (0..length).map(|n| (n % 251) as u8 ^ seed).collect()
}

fn anything(_: &Url, _: StatusCode, _: &HeaderMap) -> bool {
    true
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn copy_folder(from: &Path) -> TempDir {
    let to = TempDir::new().unwrap();
    for file in files(from) {
        let target = to.path().join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        // A body may just be being removed.
        let _ = fs::copy(file, target);
    }
    to
}

fn by_prefix(prefix: &str) -> [Ban; 1] {
    [Ban { prefixes: vec![prefix.into()], ..Ban::of_whole(Some(vec!["example.org".into()])) }]
}

fn response(path: &str, fields: &str, request: &str, body: StoredBody) -> CachedResponse {
    let (headers, minute) = (head(fields), Duration::from_mins(1));
    CachedResponse {
        variant: Variant::of(&headers, Selector { headers: &head(request), anonymous: true }),
        headers,
        freshness: Freshness { initial_age: minute, lifetime: 10 * minute, ..Freshness::default() },
        ..CachedResponse::new(url(path), body)
    }
}

impl Node {
    async fn new() -> Self {
        Self::start(TempDir::new().unwrap(), 64 << 20).await
    }

    async fn start(folder: TempDir, disk: u64) -> Self {
        let cache =
            Cache::new(MEMORY, Some(&Disk { folder: folder.path().into(), bytes: Some(disk) }));
        cache.set_hosts(["example.org".into()].into());
        cache.commit_purges(cache.stored_purges().unwrap_or_default(), true).await;
        Self { cache, folder, disk }
    }

    /// Starts from what is on disk at this moment.
    async fn crash(self) -> Self {
        self.crash_and(|_| {}).await
    }

    async fn crash_and(self, meanwhile: impl FnOnce(&Path)) -> Self {
        let persistence = self.cache.persistence.as_ref().unwrap();
        persistence.close();
        drop((persistence.saving.write(), persistence.state.lock()));
        let folder = copy_folder(self.folder.path());
        meanwhile(folder.path());
        Self::start(folder, self.disk).await
    }

    fn flush(&self) {
        let deadline = std::time::Instant::now() + Duration::from_mins(1);
        let persistence = self.cache.persistence.as_ref().unwrap();
        persistence.write_pending(&self.cache, deadline);
        drop(persistence.saving.write());
    }

    /// Adds a copy that has had one use.
    async fn fill(
        &self,
        path: &str,
        fields: &str,
        request: &str,
        bytes: Bytes,
    ) -> Arc<CachedResponse> {
        let _restored = self.cache.restore(object(path), anything).await;
        let mut writer = Writer::new(self.cache.clone(), Some(bytes.len() as u64)).unwrap();
        let copy =
            Arc::new(response(path, fields, request, StoredBody::Whole(writer.spool().clone())));
        assert!(self.cache.insert(object(path), copy.clone()));
        writer.append(bytes).await.unwrap();
        writer.finish();
        self.cache.settle(object(path));
        copy
    }

    /// Adds a copy that has had two uses.
    async fn put(&self, path: &str, bytes: Bytes) {
        self.cache.note_reuse(object(path), &*self.fill(path, "Cache-Tag: news", "", bytes).await);
    }

    async fn pin(&self, path: &str, copy: &CachedResponse) {
        assert!(self.cache.pin(object(path), copy, async { true }).await);
    }

    async fn find(&self, path: &str, request: &str) -> Option<Arc<CachedResponse>> {
        let _restored = self.cache.restore(object(path), anything).await;
        let selector = Selector { headers: &head(request), anonymous: true };
        let Found::Match(copy) = self.cache.find(object(path), selector, Instant::now()) else {
            return None;
        };
        Some(copy)
    }

    /// `None` also if the body fails while it is read.
    async fn get(&self, path: &str) -> Option<Bytes> {
        let copy = self.find(path, "").await?;
        Some(copy.body.as_whole()?.read_all().read_to_end(usize::MAX).await.ok()?.into())
    }

    fn stored_files(&self) -> usize {
        files(&self.folder.path().join("copies")).iter().filter(|it| !it.ends_with("state")).count()
    }

    async fn until_stored_files(&self, wanted: usize) {
        for _ in 0..3000 {
            if self.stored_files() == wanted {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("{:?}", files(self.folder.path()));
    }
}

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
        url: url(path),
        status: StatusCode::OK,
        variant: Variant::of(&headers, Selector { headers: &head(request), anonymous: true }),
        headers,
        freshness: Freshness { initial_age: minute, lifetime: 10 * minute, ..Freshness::default() },
        received: Instant::now(),
        fetched: Instant::now(),
        body,
        lives_from_arrival: false,
        is_compressible: false,
        outdated: Default::default(),
        uses: Default::default(),
        is_reused: Default::default(),
        fill_failed: Default::default(),
        refresh: None,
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
        self.cache.restore(object(path), anything).await;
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
        self.cache.restore(object(path), anything).await;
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

#[tokio::test]
async fn a_copy_of_any_size_outlasts_a_crash_after_its_second_use_and_not_before() {
    let node = Node::new().await;
    for size in SIZES {
        node.put(&format!("/{size}"), body(1, size)).await;
        node.fill(&format!("/once/{size}"), "", "", body(2, size)).await;
    }
    node.flush();
    let node = node.crash().await.crash().await;
    for size in SIZES {
        assert!(node.get(&format!("/{size}")).await == Some(body(1, size)), "{size}");
        assert!(node.get(&format!("/once/{size}")).await.is_none(), "{size}");
    }
    assert_eq!(files(node.folder.path()).len(), 1 + 3 + 2);
}

#[tokio::test]
async fn a_node_that_stops_keeps_even_the_copies_that_had_one_use() {
    let node = Node::new().await;
    for size in SIZES {
        node.fill(&format!("/{size}"), "", "", body(1, size)).await;
    }
    node.cache.close(Duration::from_mins(1)).await;
    drop(node.cache);
    let node = Node::start(node.folder, node.disk).await;
    for size in SIZES {
        assert!(node.get(&format!("/{size}")).await == Some(body(1, size)), "{size}");
    }
}

#[tokio::test]
async fn variants_are_kept_side_by_side_and_a_new_copy_replaces_its_own() {
    let mut node = Node::new().await;
    for (language, text, is_reused) in
        [("de", "alt", true), ("fr", "vieux", true), ("de", "neu", false)]
    {
        let copy = node
            .fill(
                "/",
                "Vary: Accept-Language",
                &format!("Accept-Language: {language}"),
                text.into(),
            )
            .await;
        if is_reused {
            node.cache.note_reuse(object("/"), &copy);
        }
        node.flush();
        node = node.crash().await;
    }
    for (language, length) in [("de", Some(3)), ("fr", Some(5)), ("it", None)] {
        let copy = node.find("/", &format!("Accept-Language: {language}")).await;
        assert_eq!(copy.and_then(|it| it.body.length()), length, "{language}");
    }
    assert_eq!(node.get("/").await, None);
}

#[tokio::test]
async fn the_parts_of_a_file_come_back_with_their_gaps() {
    let (node, fields) =
        (Node::new().await, format!("ETag: \"1\"\nContent-Length: {}", 1024 * KIB));
    let parts =
        PartSet::new(object("/film"), Version::of(&head(&fields)).unwrap(), HeaderMap::new());
    let copy = Arc::new(response("/film", &fields, "", StoredBody::Parts(parts.clone())));
    for (index, start) in [0, 512 * KIB as u64].into_iter().enumerate() {
        let mut writer = node.cache.begin_part(&parts, start..start + 256 * KIB as u64).unwrap();
        node.cache.insert(object("/film"), copy.clone());
        writer.append(body(index as u8, 256 * KIB)).await.unwrap();
        node.cache.note_reuse(object("/film"), &copy);
        node.flush();
    }
    let node = node.crash().await;
    let StoredBody::Parts(parts) = node.find("/film", "").await.unwrap().body.clone() else {
        panic!()
    };
    let Located::Part(part) = parts.locate(600 * KIB as u64) else { panic!() };
    assert!(part.body.read_all().read_to_end(usize::MAX).await.unwrap() == body(1, 256 * KIB));
    assert!(parts.has_all_of(0..256 * KIB as u64) && !parts.is_complete());
}

fn edit_state(folder: &Path, edit: impl FnOnce(&mut State)) {
    let path = folder.join("copies/state");
    let mut state = format::decode(&fs::read(&path).unwrap(), &[]).unwrap();
    edit(&mut state);
    fs::write(path, format::encode(&state, &[])).unwrap();
}

#[tokio::test]
async fn no_copy_gets_younger_even_if_the_clock_goes_back() {
    let (node, hour) = (Node::new().await, Duration::from_hours(1));
    node.put("/", body(1, 10)).await;
    node.flush();
    let age = node.find("/", "").await.unwrap().age(Instant::now());
    let node = node.crash().await;
    let copy = node.find("/", "").await.unwrap();
    assert!(
        copy.age(Instant::now()) + Duration::from_millis(2) >= age && copy.is_fresh(Instant::now())
    );

    // The last run ended an hour later than the clock now says.
    let node =
        node.crash_and(|it| edit_state(it, |state| state.written += hour.as_millis() as u64)).await;
    let copy = node.find("/", "").await.unwrap();
    assert!(copy.age(Instant::now()) >= hour && copy.is_outdated());
}

#[tokio::test]
async fn a_committed_purge_of_any_kind_holds_after_a_crash() {
    let tags = Arc::new([b"news".to_vec()].into());
    let by_tag = [Ban { prefixes: Vec::new(), tags, ..Ban::of_whole(None) }];
    type Purge<'a> = &'a dyn Fn(&Cache);
    let purges: [(Purge<'_>, _); 6] = [
        (&|cache| _ = cache.remove(object("/a"), |_| true), None),
        (&|cache| _ = cache.ban(&by_prefix("/a")), None),
        (&|cache| _ = cache.ban(&by_tag), None),
        (&|cache| cache.set_hosts(Default::default()), None),
        (&|cache| _ = cache.outdate(object("/a"), Instant::now(), Instant::now), Some(true)),
        (&|cache| _ = cache.outdate_all(&by_prefix("/a"), Instant::now), Some(true)),
    ];
    for (number, (purge, outdated)) in purges.into_iter().enumerate() {
        for is_in_memory in [true, false] {
            let mut node = Node::new().await;
            node.put("/a", body(1, SIZES[1])).await;
            node.flush();
            if !is_in_memory {
                node = node.crash().await;
            }
            purge(&node.cache);
            node.cache.commit_purges("a=1".parse().unwrap(), true).await;
            node.cache.set_hosts(["example.org".into()].into());
            let node = node.crash().await;
            assert_eq!(node.find("/a", "").await.map(|it| it.is_outdated()), outdated, "{number}");

            node.put("/a", body(2, 10)).await;
            node.flush();
            let node = node.crash().await;
            assert!(node.find("/a", "").await.is_some_and(|it| !it.is_outdated()), "{number}");
        }
    }
}

#[tokio::test]
async fn a_ban_soon_takes_the_files_too_and_leaves_the_others() {
    let node = Node::new().await;
    for size in SIZES {
        node.put(&format!("/old/{size}"), body(1, size)).await;
    }
    node.put("/kept", body(1, 10)).await;
    node.flush();
    let node = node.crash().await;
    node.cache.ban(&by_prefix("/old/"));
    node.until_stored_files(1).await;
    assert_eq!(node.get("/kept").await, Some(body(1, 10)));
}

#[tokio::test]
async fn nothing_is_restored_until_the_node_has_caught_up_on_purges() {
    let node = Node::new().await;
    node.put("/a", body(1, 10)).await;
    node.cache.commit_purges("a=7".parse().unwrap(), true).await;
    node.flush();
    let folder = copy_folder(node.folder.path());
    let cache = Cache::new(MEMORY, Some(&Disk { folder: folder.path().into(), bytes: None }));
    assert_eq!(cache.stored_purges(), "a=7".parse().ok());

    let waiting = tokio::spawn({
        let cache = cache.clone();
        async move { cache.restore(object("/a"), anything).await }
    });
    cache.commit_purges(PurgeMark::default(), false).await;
    cache.restore(object("/never-stored"), anything).await;
    assert!(!waiting.is_finished());
    cache.remove(object("/a"), |_| true);
    cache.commit_purges(PurgeMark::default(), true).await;
    waiting.await.unwrap();
    assert!(!cache.has(object("/a"), |_| true));
}

#[tokio::test]
async fn no_damage_to_any_file_gives_a_wrong_byte() {
    let node = Node::new().await;
    for size in SIZES {
        node.put(&format!("/{size}"), body(1, size)).await;
    }
    node.flush();
    let mut rng = StdRng::seed_from_u64(1);
    for file in files(node.folder.path()) {
        let intact = fs::read(&file).unwrap();
        let at = rng.random_range(0..intact.len());
        let mut flipped = intact.clone();
        flipped[at] ^= 1 << rng.random_range(0..8);
        for damaged in
            [Some(flipped), Some(intact[..at].to_vec()), Some(vec![0; intact.len()]), None]
        {
            let folder = copy_folder(node.folder.path());
            let path = folder.path().join(file.strip_prefix(node.folder.path()).unwrap());
            damaged
                .map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes))
                .unwrap();
            let (after, mut served) = (Node::start(folder, node.disk).await, 0);
            for size in SIZES {
                let got = after.get(&format!("/{size}")).await;
                assert!(got.as_ref().is_none_or(|got| *got == body(1, size)), "{path:?}");
                served += usize::from(got.is_some());
            }
            assert_eq!(served, if path.ends_with("state") { 0 } else { 2 }, "{path:?}");
        }
    }
}

#[tokio::test]
async fn a_renewal_with_the_same_body_writes_no_body_and_a_new_body_removes_the_old() {
    let node = Node::new().await;
    let mut bodies = Vec::new();
    for seed in [1, 1, 2] {
        node.put("/", body(seed, SIZES[1])).await;
        node.flush();
        let file =
            files(node.folder.path()).into_iter().find(|it| it.extension().is_some()).unwrap();
        bodies.push((file.metadata().unwrap().modified().unwrap(), file));
        assert_eq!(node.stored_files(), 2);
    }
    assert!(bodies[0] == bodies[1] && bodies[1].1 != bodies[2].1, "{bodies:?}");
}

#[tokio::test]
async fn a_crawl_writes_nothing_and_pushes_out_nothing_that_was_read_twice() {
    let node = Node::new().await;
    for n in 0..20 {
        node.put(&format!("/read/{n}"), body(1, SIZES[1])).await;
    }
    for n in 0..500 {
        node.fill(&format!("/crawled/{n}"), "", "", body(2, SIZES[1])).await;
    }
    node.flush();
    assert!(node.cache.evictions(Tier::Memory) > 300);
    assert!((0..20).all(|n| node.cache.has(object(&format!("/read/{n}")), |_| true)));
    assert_eq!(node.stored_files(), 40);
}

#[tokio::test]
async fn a_full_disk_tier_evicts_any_copy_but_a_mirrored_one() {
    let mut node = Node::start(TempDir::new().unwrap(), 3 << 20).await;
    let mirrored = SIZES.map(|size| format!("/mirrored/{size}"));
    for (path, size) in mirrored.iter().zip(SIZES) {
        node.pin(path, &*node.fill(path, "Vary: A", "", body(1, size)).await).await;
    }
    // Their other variants are not safe.
    for n in 0..30 {
        let path = &mirrored[n % 3];
        node.cache.note_reuse(
            object(path),
            &*node.fill(path, "Vary: A", &format!("A: {n}"), body(n as u8, 200 * KIB)).await,
        );
        node.flush();
    }
    for n in 0..90 {
        node.put(&format!("/{n}"), body(2, if n % 10 == 0 { SIZES[2] } else { SIZES[1] })).await;
        node.flush();
        assert!(node.cache.bytes(Tier::Disk) <= node.disk);
    }
    node.flush();
    node = node.crash().await;
    for (path, size) in mirrored.iter().zip(SIZES) {
        assert!(node.get(path).await == Some(body(1, size)), "{path}");
    }
    assert!(node.get("/89").await.is_some() && node.get("/0").await.is_none());
}

#[tokio::test]
async fn a_pinned_copy_stays_beside_a_newer_one_until_that_is_pinned() {
    for size in SIZES {
        let mut node = Node::new().await;
        node.pin("/", &*node.fill("/", "", "", body(1, size)).await).await;
        node.put("/", body(2, size)).await;
        for pinned in [1, 2] {
            node.flush();
            node = node.crash().await;
            node.cache.mirrored.insert(object("/"));
            assert!(node.get("/").await == Some(body(2, size)));
            let kept = node.cache.pinned(object("/")).unwrap().body.as_whole().unwrap().read_all();
            assert!(kept.read_to_end(usize::MAX).await.unwrap() == body(pinned, size), "{size}");
            node.pin("/", &node.find("/", "").await.unwrap()).await;
        }
        node.until_stored_files(if size == SIZES[0] { 1 } else { 2 }).await;
    }
}

#[tokio::test]
async fn a_scrub_finds_damage_behind_a_copy_that_is_in_memory() {
    for size in SIZES {
        let node = Node::new().await;
        node.put("/", body(1, size)).await;
        node.flush();
        node.cache.scrub(object("/")).await;
        assert!(node.cache.is_stored(object("/")));
        let largest = files(node.folder.path())
            .into_iter()
            .max_by_key(|it| it.metadata().unwrap().len())
            .unwrap();
        let mut bytes = fs::read(&largest).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(largest, bytes).unwrap();
        node.cache.scrub(object("/")).await;
        assert!(!node.cache.is_stored(object("/")), "{size}");
    }
}

#[tokio::test]
async fn a_record_that_cannot_be_read_does_not_hold_up_the_purges() {
    let node = Node::new().await;
    node.put("/", body(1, 10)).await;
    node.flush();
    let record = node.cache.persistence.as_ref().unwrap().files.record(object("/"));
    fs::remove_file(&record).unwrap();
    std::os::unix::fs::symlink(node.folder.path(), &record).unwrap();
    node.cache.remove(object("/"), |_| true);
    node.cache.commit_purges("a=1".parse().unwrap(), true).await;
    node.flush();
    assert_eq!((node.cache.stored_purges(), node.stored_files()), ("a=1".parse().ok(), 0));
}

#[tokio::test]
async fn pages_that_change_all_the_time_wait_for_their_turn_and_new_pages_do_not() {
    let node = Node::new().await;
    node.put("/changing", body(1, 10)).await;
    node.flush();
    node.cache.persistence.as_ref().unwrap().rewrites.spend(Duration::from_hours(1));
    node.put("/changing", body(2, 10)).await;
    node.put("/new", body(3, 10)).await;
    node.flush();
    let after_crash = Node::start(copy_folder(node.folder.path()), node.disk).await;
    assert_eq!(
        [after_crash.get("/changing").await, after_crash.get("/new").await],
        [1, 3].map(|it| Some(body(it, 10)))
    );

    node.cache.close(Duration::from_mins(1)).await;
    assert_eq!(node.crash().await.get("/changing").await, Some(body(2, 10)));
}

/// Fills, purges, evictions and crashes in any order, against a model of what may be served.
#[tokio::test]
async fn a_copy_is_never_one_that_was_purged() {
    for seed in 0..4 {
        let (mut node, mut rng) = (Node::new().await, StdRng::seed_from_u64(seed));
        // For each path, the bodies since its last purge, and the one that must be there.
        let mut model = [(); 4].map(|()| (Vec::new(), None));
        for step in 0..120_u8 {
            let index = rng.random_range(0..model.len());
            let (path, (allowed, flushed)) = (format!("/{index}"), &mut model[index]);
            match rng.random_range(0..8) {
                0..=2 => {
                    allowed.push(body(step, SIZES[rng.random_range(0..3)]));
                    node.put(&path, allowed.last().unwrap().clone()).await;
                    *flushed =
                        rng.random_bool(0.6).then(|| node.flush()).and(allowed.last().cloned());
                }
                kind @ 3..=4 => {
                    match kind {
                        3 => node.cache.remove(object(&path), |_| true),
                        _ => node.cache.ban(&by_prefix(&path)),
                    };
                    node.cache.commit_purges(PurgeMark::default(), true).await;
                    (*allowed, *flushed) = (Vec::new(), None);
                }
                5 => node = node.crash().await,
                _ => {
                    let got = node.get(&path).await;
                    assert!(
                        got.as_ref().is_none_or(|it| allowed.contains(it)),
                        "seed {seed}, step {step}"
                    );
                    assert!(flushed.is_none() || got == *flushed, "seed {seed}, step {step}");
                }
            }
        }
    }
}

/// The folder is what format 1 wrote. Never change it.
#[tokio::test]
async fn a_folder_of_format_1_opens_whole() {
    let fixture =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src/cache/persistence/fixtures/cache-1");
    let node = Node::start(copy_folder(&fixture), 64 << 20).await;
    assert_eq!(node.cache.stored_purges(), "home=3".parse().ok());
    node.cache.mirrored.insert(object("/small"));
    assert_eq!(node.get("/small").await, Some(body(1, 100)));
    assert!(node.cache.pinned(object("/small")).is_some());
    assert!(node.get("/large").await == Some(body(2, 17 * KIB)));
    assert!(
        node.find("/banned", "").await.is_none()
            && node.find("/outdated", "").await.unwrap().is_outdated()
    );

    let copy = node.find("/variant", "Accept-Language: de").await.unwrap();
    assert_eq!(
        (copy.freshness.lifetime.as_secs(), &copy.headers),
        (600, &head("Vary: Accept-Language"))
    );
    assert!(node.find("/variant", "").await.is_none());
    let film = node.find("/film", "").await.unwrap();
    assert!(
        matches!(&film.body, StoredBody::Parts(parts) if parts.has_all_of(0..1000) && !parts.is_complete())
    );
}

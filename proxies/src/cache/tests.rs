use std::io;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::policy::coding::Coding;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::fixtures::head;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::Variant;
use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::time::Instant;

use super::spool::SMALL;
use super::*;

const MIB: u64 = 1 << 20;

fn bytes(length: u64) -> Bytes {
    (0..length).map(|n| (n % 251) as u8).collect()
}

fn with_disk(memory: u64, disk: u64) -> (Arc<Cache>, TempDir) {
    let folder = TempDir::new().unwrap();
    (Cache::new(memory, Some(&Disk { folder: folder.path().into(), bytes: Some(disk) })), folder)
}

fn anonymous(headers: &HeaderMap) -> Selector<'_> {
    Selector { headers, anonymous: true }
}

/// Begins a copy of `name`, for requests with the fields `request`.
fn begin(cache: &Arc<Cache>, name: &str, request: &str, announced: Option<u64>) -> Writer {
    let writer = Writer::new(cache.clone(), announced).unwrap();
    insert(cache, name, request, StoredBody::Whole(writer.spool().clone()));
    writer
}

fn insert(cache: &Cache, name: &str, request: &str, body: StoredBody) {
    let copy = CachedResponse {
        variant: Variant::of(&head("Vary: A"), anonymous(&head(request))),
        ..CachedResponse::new(Url::parse("http://example.org/").unwrap(), body)
    };
    assert!(cache.insert(ObjectId::of(name), Arc::new(copy)));
}

async fn put(cache: &Arc<Cache>, name: &str, length: u64) {
    let mut writer = begin(cache, name, "", Some(length));
    writer.append(bytes(length)).await.unwrap();
    writer.finish();
    cache.settle(ObjectId::of(name));
}

fn find(cache: &Cache, name: &str, request: &str) -> Option<Arc<CachedResponse>> {
    match cache.find(ObjectId::of(name), anonymous(&head(request)), Instant::now()) {
        Found::Match(copy) => Some(copy),
        _ => None,
    }
}

impl CachedResponse {
    fn spool(&self) -> &Arc<Spool> {
        self.body.as_whole().unwrap()
    }
}

async fn drain(mut body: Body) -> io::Result<Bytes> {
    let mut all = Vec::new();
    while let Some(piece) = body.piece().await? {
        all.extend_from_slice(&piece);
    }
    Ok(all.into())
}

#[tokio::test]
async fn readers_get_the_same_bytes_wherever_the_body_goes() {
    for length in [0, 1, 5_000, 256 << 10, 600_000, 3 * MIB] {
        for announced in [None, Some(length)] {
            let (cache, _folder) = with_disk(16 * MIB, 16 * MIB);
            let (mut writer, all) = (Writer::new(cache.clone(), announced).unwrap(), bytes(length));
            let spool = writer.spool().clone();
            let early = tokio::spawn(drain(spool.read_all()));
            for piece in all.chunks(70_001) {
                writer.append(all.slice_ref(piece)).await.unwrap();
                tokio::task::yield_now().await;
            }
            writer.finish();

            let part = length / 3..length / 2;
            let wanted = all.slice(part.start as usize..part.end as usize);
            assert!(early.await.unwrap().unwrap() == all, "{length} {announced:?}");
            assert!(drain(spool.read(part)).await.unwrap() == wanted, "{length} {announced:?}");
            let tier = if length > MIB { Tier::Disk } else { Tier::Memory };
            assert_eq!(cache.bytes(tier), length);
            assert_eq!(cache.bytes(Tier::Memory) + cache.bytes(Tier::Disk), length);
        }
    }
}

#[tokio::test]
async fn each_tier_drops_its_own_least_recently_used() {
    let (cache, _folder) = with_disk(MIB, MIB);
    for name in ["old", "used", "new"] {
        put(&cache, name, 300_000).await;
    }
    find(&cache, "used", "");
    for n in 0..100 {
        put(&cache, &n.to_string(), 30_000).await;
        find(&cache, "0", "");
    }
    put(&cache, "newest", 600_000).await;

    let held = ["old", "new", "used", "newest", "0", "1", "99"]
        .map(|name| find(&cache, name, "").is_some());
    assert_eq!(held, [false, false, true, true, true, false, true]);
    assert_eq!(cache.evictions(Tier::Disk), 2);
    assert!(cache.bytes(Tier::Memory) <= MIB);
}

#[tokio::test(start_paused = true)]
async fn the_order_of_use_holds_across_shards_and_sizes() {
    let cache = Cache::new(64 * MIB, None);
    let names: Vec<_> = (0..100).map(|n| (n * 37 % 100).to_string()).collect();
    for n in 0..100 {
        put(&cache, &n.to_string(), if n % 10 == 0 { 300_000 } else { 10 }).await;
    }
    for name in &names {
        tokio::time::advance(Duration::from_millis(1)).await;
        find(&cache, name, "");
    }
    for name in &names {
        let is_held = || cache.has(ObjectId::of(name), |_| true);
        assert!(is_held(), "{name} went early");
        cache.resize(cache.bytes(Tier::Memory) - 1, None);
        assert!(!is_held(), "{name} was passed over");
    }
}

#[tokio::test]
async fn a_body_moves_to_a_memfd_under_its_readers_and_counted_once() {
    for (length, is_memfd) in [(SMALL, false), (SMALL + 1, true), (600_001, true), (3 * MIB, true)]
    {
        let cache = Cache::new(64 * MIB, None);
        put(&cache, "a", length).await;
        let (copy, all) = (find(&cache, "a", "").unwrap(), bytes(length));
        let mut early = copy.spool().read_all();
        let first = early.piece().await.unwrap().unwrap().to_vec();
        (0..4).for_each(|_| cache.note_plain_hit(copy.spool()));

        assert_eq!(matches!(copy.spool().read_all(), Body::Memfd(..)), is_memfd, "{length}");
        assert!([&first[..], &drain(early).await.unwrap()].concat() == all, "{length}");
        assert!(drain(copy.spool().read(7..u64::MAX)).await.unwrap() == all[7..], "{length}");
        let weight = if is_memfd { Memfd::weight(length) } else { length };
        assert_eq!(cache.bytes(Tier::Memory), copy.weight() + weight);
    }
}

#[tokio::test]
async fn a_body_in_a_memfd_is_not_evicted_while_it_is_being_sent() {
    let cache = Cache::new(MIB, None);
    put(&cache, "a", 70_000).await;
    (0..4).for_each(|_| cache.note_plain_hit(find(&cache, "a", "").unwrap().spool()));
    let sending = find(&cache, "a", "").unwrap().spool().read_all();
    for n in 0..50 {
        put(&cache, &n.to_string(), 30_000).await;
    }
    assert!(cache.has(ObjectId::of("a"), |_| true));
    drop(sending);
    put(&cache, "last", 80_000).await;
    assert!(!cache.has(ObjectId::of("a"), |_| true));
    assert_eq!(cache.memfds.used(), 0);
}

#[test]
fn prepared_fields_keep_their_order_and_their_repeats() {
    let fields = head("B: 1\nA:\nB: 2\nLink: </a>");
    assert!(prepare_for_hits(&fields).iter().eq(&fields));
}

#[tokio::test]
async fn an_evicted_body_counts_until_its_last_reader_is_done() {
    let cache = Cache::new(MIB, None);
    put(&cache, "a", 400_000).await;
    let reader = find(&cache, "a", "").unwrap().spool().read_all();
    cache.remove(ObjectId::of("a"), |_| true);
    assert_eq!(cache.bytes(Tier::Memory), 400_000);
    assert!(drain(reader).await.unwrap() == bytes(400_000));
    assert_eq!(cache.bytes(Tier::Memory), 0);
}

#[tokio::test]
async fn slow_readers_of_large_bodies_leave_pages_their_room() {
    let cache = Cache::new(4 * MIB, None);
    put(&cache, "page", 30_000).await;
    let mut readers = Vec::new();
    for n in 0..20 {
        let mut writer = begin(&cache, &n.to_string(), "", Some(MIB / 4));
        readers.push(writer.spool().read_all());
        assert_eq!(writer.append(bytes(MIB / 4)).await.is_ok(), n < 14);
    }
    put(&cache, "new page", 200_000).await;
    assert!(find(&cache, "page", "").is_some() && find(&cache, "new page", "").is_some());
    drop(readers);
    put(&cache, "large", 2 * MIB).await;
}

#[tokio::test]
async fn a_download_in_progress_outlasts_any_number_of_pages() {
    let (cache, _folder) = with_disk(MIB, MIB);
    let mut writer = begin(&cache, "download", "", Some(MIB));
    writer.append(bytes(1000)).await.unwrap();
    for n in 0..100 {
        put(&cache, &n.to_string(), 30_000).await;
    }
    assert!(find(&cache, "download", "").is_some());
}

#[tokio::test]
async fn a_body_cut_short_fails_its_readers_and_leaves_the_old_copy() {
    let cache = Cache::new(MIB, None);
    put(&cache, "a", 10).await;
    let mut writer = begin(&cache, "a", "", None);
    writer.append(bytes(5)).await.unwrap();
    let reader = find(&cache, "a", "").unwrap().spool().read_all();
    drop(writer);

    assert!(drain(reader).await.is_err());
    assert_eq!(find(&cache, "a", "").unwrap().body.length(), Some(10));
}

#[tokio::test]
async fn past_an_overflow_each_reader_goes_on_alone_unless_the_body_changed() {
    let (all, mut writer) = (bytes(MIB), Writer::new(Cache::new(MIB, None), None).unwrap());
    let spool = writer.spool().clone();
    writer.append(all.slice(..300_000)).await.unwrap();
    let rest = writer.append(all.slice(300_000..)).await.unwrap_err();
    let (fetches, same) = (AtomicUsize::new(0), all.clone());
    let refetch = Box::new(move || {
        let skipped = if fetches.fetch_add(1, Relaxed) < 2 { 0 } else { 1 };
        std::future::ready(Some(Body::Whole(same.slice(skipped..)))).boxed()
    });
    writer.overflow(Overflow { rest: Mutex::new(Some(Body::Whole(rest))), refetch });

    assert!(drain(spool.read_all()).await.unwrap() == all);
    assert!(drain(spool.read_all()).await.unwrap() == all);
    assert!(drain(spool.read(500_000..500_010)).await.unwrap() == all[500_000..500_010]);
    assert!(drain(spool.read_all()).await.is_err());
}

#[tokio::test]
async fn a_copy_whose_file_was_removed_is_forgotten() {
    let (cache, folder) = with_disk(MIB, MIB);
    put(&cache, "a", 300_000).await;
    std::fs::remove_dir_all(folder.path()).unwrap();
    assert!(drain(find(&cache, "a", "").unwrap().spool().read_all()).await.is_err());
    assert!(find(&cache, "a", "").is_none());
    put(&cache, "a", 300_000).await;
    assert!(find(&cache, "a", "").unwrap().spool().is_on_disk());
}

#[tokio::test]
async fn a_url_keeps_only_its_newest_variants() {
    let cache = Cache::new(MIB, None);
    for n in 0..=MAX_VARIANTS {
        begin(&cache, "a", &format!("A: {n}"), Some(0)).finish();
    }
    assert!(find(&cache, "a", "A: 0").is_none());
    assert!((1..=MAX_VARIANTS).all(|n| find(&cache, "a", &format!("A: {n}")).is_some()));
}

/// Stores a page of 64 KiB that `uses` visitors have had, and asks for it in Brotli.
async fn is_compressed(cache: &Arc<Cache>, name: &str, uses: u32) -> bool {
    put(cache, name, SMALL).await;
    let copy = cache.copies(ObjectId::of(name)).remove(0);
    copy.uses.store(uses, Relaxed);
    cache.compressed(&copy, Coding::Brotli).await.is_some()
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_new_pages_is_compressed_only_within_its_own_limit() {
    let (cache, mut compressed) = (Cache::new(64 * MIB, None), 0);
    for n in 0..200 {
        compressed += u64::from(is_compressed(&cache, &n.to_string(), 1).await);
    }
    assert_eq!(compressed * SMALL, 4 * MIB);
    assert!(is_compressed(&cache, "popular", 2).await);
}

#[tokio::test(start_paused = true)]
async fn a_coding_counts_as_memory_and_goes_with_its_copy() {
    let (cache, plain) = (Cache::new(64 * MIB, None), Cache::new(64 * MIB, None));
    put(&plain, "page", SMALL).await;
    assert!(is_compressed(&cache, "page", 1).await);
    assert!(cache.bytes(Tier::Memory) > plain.bytes(Tier::Memory));
    cache.remove(ObjectId::of("page"), |_| true);
    assert_eq!(cache.bytes(Tier::Memory), 0);
}

#[tokio::test(start_paused = true)]
async fn a_coding_that_found_no_memory_is_made_at_a_later_visit() {
    let cache = Cache::new(64 * MIB, None);
    put(&cache, "page", SMALL).await;
    let copy = cache.copies(ObjectId::of("page")).remove(0);
    let all_the_rest = cache.memory.take(cache.memory.limit() - cache.memory.used()).unwrap();
    let _reader = copy.spool().state.subscribe();
    assert!(cache.compressed(&copy, Coding::Gzip).await.is_none());
    drop(all_the_rest);
    assert!(cache.compressed(&copy, Coding::Gzip).await.is_some());
}

/// Inserts a copy of `name` in parts, with its first part.
async fn begin_parts(cache: &Arc<Cache>, name: &str, length: u64) -> Arc<PartSet> {
    let version = Version::of(&head(&format!("ETag: \"1\"\nContent-Length: {length}"))).unwrap();
    let parts = PartSet::new(ObjectId::of(name), version, HeaderMap::new());
    parts.is_reused.store(true, Relaxed);
    put_part(cache, &parts, 0).await;
    insert(cache, name, "", StoredBody::Parts(parts.clone()));
    parts
}

async fn put_part(cache: &Arc<Cache>, parts: &Arc<PartSet>, number: u64) {
    let range = number * PART_ALIGNMENT..(number + 1) * PART_ALIGNMENT;
    cache.begin_part(parts, range).unwrap().append(bytes(PART_ALIGNMENT)).await.unwrap();
}

fn part(parts: &PartSet, number: u64) -> Option<Arc<Part>> {
    if let Located::Part(part) = parts.locate(number * PART_ALIGNMENT) { Some(part) } else { None }
}

#[tokio::test]
async fn parts_and_whole_bodies_share_one_order_of_use_and_a_copy_goes_with_its_last_part() {
    let (cache, _folder) = with_disk(MIB, MIB);
    let put = async |cache, name, length| {
        put(cache, name, length).await;
        cache.note_reuse(ObjectId::of(name), &find(cache, name, "").unwrap());
    };
    let parts = begin_parts(&cache, "film", MIB).await;
    put(&cache, "whole", PART_ALIGNMENT).await;
    put_part(&cache, &parts, 1).await;
    put_part(&cache, &parts, 2).await;
    part(&parts, 0).unwrap().note_use(1);
    let being_read = part(&parts, 1);

    put(&cache, "new", MIB / 2).await;
    assert!(find(&cache, "whole", "").is_none());
    assert_eq!([0, 1, 2].map(|number| part(&parts, number).is_some()), [true, true, false]);
    drop(being_read);
    put(&cache, "newer", MIB / 2).await;
    assert!(!cache.has(ObjectId::of("film"), |_| true));
}

#[tokio::test]
async fn a_flood_of_pages_does_not_evict_the_parts_on_disk_and_they_take_little_memory() {
    let (cache, _folder) = with_disk(64 << 10, 64 * MIB);
    let parts = begin_parts(&cache, "film", 64 * MIB).await;
    for number in 1..20 {
        put_part(&cache, &parts, number).await;
    }
    for n in 0..100 {
        put(&cache, &n.to_string(), 2000).await;
    }
    assert!(find(&cache, "film", "").is_some());
    assert_eq!(cache.bytes(Tier::Disk), 7 * PART_ALIGNMENT, "a head and seven parts fit in 8 KiB");
}

#[tokio::test]
async fn an_unfinished_part_leaves_a_gap_and_nothing_else() {
    let (cache, _folder) = with_disk(MIB, MIB);
    let parts = begin_parts(&cache, "film", MIB).await;
    let used = [Tier::Memory, Tier::Disk].map(|tier| cache.bytes(tier));
    cache.begin_part(&parts, MIB / 2..MIB).unwrap().append(bytes(9)).await.unwrap();
    assert!(matches!(parts.locate(MIB / 2), Located::Gap(gap) if gap == (PART_ALIGNMENT..MIB)));
    assert_eq!([Tier::Memory, Tier::Disk].map(|tier| cache.bytes(tier)), used);
}

#[tokio::test]
async fn the_heads_of_many_files_in_parts_leave_the_memory_to_pages() {
    let (cache, _folder) = with_disk(64 << 10, 64 * MIB);
    put(&cache, "page", 2000).await;
    for n in 0..100 {
        begin_parts(&cache, &n.to_string(), MIB).await;
    }
    assert!(find(&cache, "page", "").is_some());
}

#[tokio::test]
async fn a_removed_part_that_a_reader_still_holds_is_not_evicted_again() {
    let (cache, _folder) = with_disk(MIB, MIB);
    let parts = begin_parts(&cache, "film", MIB).await;
    let being_read = part(&parts, 0).unwrap();
    cache.remove_part(&parts, &being_read);
    assert!(cache.evict(Tier::Disk, Tier::Disk.classes()).is_none());
}

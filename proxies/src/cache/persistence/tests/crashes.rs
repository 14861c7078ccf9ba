//! What comes back after a stop, a crash or damage.

use super::*;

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

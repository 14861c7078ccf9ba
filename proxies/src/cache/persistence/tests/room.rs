//! What is written, and what is kept when room is short.

use super::*;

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

#[tokio::test]
async fn a_restored_copy_is_not_evicted_before_its_request_has_seen_it() {
    let node = Node::new().await;
    node.put("/a", body(1, 100)).await;
    node.flush();
    let node = node.crash().await;
    let evict_all = || drop(node.cache.make_room(Tier::Memory, MEMORY));

    let restored = node.cache.restore(object("/a"), anything).await;
    evict_all();
    assert!(node.cache.has(object("/a"), |_| true));
    drop(restored);
    evict_all();
    assert!(!node.cache.has(object("/a"), |_| true));
}

//! A purged copy never comes back.

use super::*;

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
        async move { drop(cache.restore(object("/a"), anything).await) }
    });
    cache.commit_purges(PurgeMark::default(), false).await;
    drop(cache.restore(object("/never-stored"), anything).await);
    assert!(!waiting.is_finished());
    cache.remove(object("/a"), |_| true);
    cache.commit_purges(PurgeMark::default(), true).await;
    waiting.await.unwrap();
    assert!(!cache.has(object("/a"), |_| true));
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

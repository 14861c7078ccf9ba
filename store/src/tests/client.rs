//! What puts, gets, deletes and lists promise.

use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::join;
use tokio::time::sleep;

use super::cluster::Cluster;
use super::{bytes, key, layout, node};
use crate::block::BLOCK_SIZE;
use crate::error::Error;
use crate::protocol::PAGE_SIZE;

const STRIPE: usize = 4 * BLOCK_SIZE;

async fn six() -> Cluster {
    Cluster::start(1, layout(4, 2, &[6])).await
}

#[tokio::test(start_paused = true)]
async fn a_value_of_any_length_comes_back_whole_or_in_ranges_with_parity_nodes_gone() {
    let cluster = six().await;
    let lengths = [0, 1, 255, STRIPE - 1, STRIPE, STRIPE + 1, 2 * STRIPE];
    for length in lengths {
        cluster.put(&length.to_string(), &bytes(1, length)).await.unwrap();
    }
    assert_eq!(cluster.shards().await, [6; 7]);
    cluster.crash("a1 a4");
    for length in lengths {
        let (name, value) = (length.to_string(), bytes(1, length));
        assert!(cluster.get(&name).await.unwrap() == value, "{length}");
        let reader = cluster.client("a").open(&key(&name)).await.unwrap();
        for (start, end) in [(0, 0), (1, 200), (STRIPE - 1, STRIPE + 1), (STRIPE, 9 * STRIPE)] {
            let pieces: Vec<_> = reader.read(start as u64..end as u64).try_collect().await.unwrap();
            assert!(
                pieces.concat() == value[start.min(length)..end.min(length)],
                "{length} {start}"
            );
        }
    }
    cluster.crash("a0");
    assert!(
        matches!(cluster.get("1").await, Err(Error::NoReadQuorum(silent)) if silent.len() == 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_reader_takes_from_another_region_only_what_its_own_lacks() {
    let cluster = Cluster::start(1, layout(3, 3, &[5, 5])).await;
    cluster.put("k", &bytes(1, 6 * BLOCK_SIZE)).await.unwrap();
    let homes = cluster.layout().preference_list(&key("k"));
    let mut own = homes.iter().filter(|node| node.as_str().starts_with('a'));
    for lost in 0..3 {
        cluster.0.lock().sent.clear();
        assert!(cluster.get("k").await.unwrap() == bytes(1, 6 * BLOCK_SIZE));
        let far: usize = cluster.0.lock().sent.range(node("b0")..).map(|(_, bytes)| bytes).sum();
        assert_eq!(far / BLOCK_SIZE, 2 * lost);
        cluster.crash(own.next().unwrap().as_str());
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_node_delays_a_get_once_and_not_at_each_stripe() {
    let cluster = six().await;
    cluster.put("k", &bytes(1, 12 * STRIPE)).await.unwrap();
    let first = cluster.layout().preference_list(&key("k")).remove(0);
    cluster.0.lock().cut_off.insert(first);
    let began = tokio::time::Instant::now();
    assert!(cluster.get("k").await.unwrap() == bytes(1, 12 * STRIPE));
    assert!(began.elapsed() < Duration::from_secs(8), "{:?} of virtual time", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_put_needs_a_shard_to_spare_and_one_that_fails_leaves_all_as_it_was() {
    let cluster = six().await;
    cluster.crash("a0");
    let written = cluster.put("k", b"old").await.unwrap();
    assert_eq!((written.homes, written.failures.len()), (5, 1));
    let blob = floodway_overlay::content::Blob::of(b"new");
    let changed =
        cluster.client("a").put_known(&key("k"), &b"now"[..], blob, cluster.version()).await;
    assert!(matches!(changed, Err(Error::Mismatch)));
    cluster.crash("a1");
    let refused = cluster.put("k", b"new").await;
    assert!(matches!(refused, Err(Error::NotWritten { needed: 5, had: 4, .. })), "{refused:?}");
    assert_eq!((cluster.get("k").await.unwrap(), cluster.shard_files()), (b"old".to_vec(), 5));
}

#[tokio::test(start_paused = true)]
async fn rot_in_every_shard_loses_nothing_while_each_stripe_has_enough() {
    let (cluster, value) = (six().await, bytes(1, 3 * STRIPE));
    cluster.put("k", &value).await.unwrap();
    (0..6).for_each(|n| cluster.rot(&format!("a{n}"), n / 2 * BLOCK_SIZE + 1000));
    assert!(cluster.get("k").await.unwrap() == value);
    sleep(Duration::from_mins(1)).await;
    cluster.restart("a0 a1 a2 a3 a4 a5");
    sleep(Duration::from_mins(1)).await;
    ["a0", "a2", "a4"].iter().for_each(|name| cluster.rot(name, BLOCK_SIZE + 1000));
    let failed = cluster.get("k").await.map(|_| ());
    assert!(
        matches!(failed, Err(Error::Unreadable { had: 3, offset, .. }) if offset == STRIPE as u64)
    );
}

#[tokio::test(start_paused = true)]
async fn of_two_puts_at_once_every_node_keeps_the_same_and_the_other_leaves_nothing() {
    for seed in 0..8 {
        let (cluster, [one, two]) =
            (Cluster::start(seed, layout(4, 2, &[6])).await, [1, 2].map(|n| bytes(n, 999)));
        let (first, second) = join(cluster.put("k", &one), cluster.put("k", &two)).await;
        let (first, second, winner) =
            (first.unwrap(), second.unwrap(), cluster.get("k").await.unwrap());
        assert!(winner == one && !first.is_superseded || winner == two && !second.is_superseded);
        sleep(Duration::from_mins(1)).await;
        assert_eq!((cluster.shards().await, cluster.shard_files()), (vec![6], 6));
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_whose_clock_is_behind_still_replaces_and_deletes() {
    let cluster = six().await;
    cluster.put("k", b"old").await.unwrap();
    cluster.0.lock().clock_behind = Duration::from_hours(9000);
    cluster.put("k", b"new").await.unwrap();
    assert_eq!(cluster.get("k").await.unwrap(), b"new");
    cluster.delete("k").await.unwrap();
    assert!(matches!(cluster.get("k").await, Err(Error::NoSuchKey)));
}

#[tokio::test(start_paused = true)]
async fn a_slow_get_ends_with_its_own_version_though_that_is_replaced_or_moved_and_a_node_dies() {
    for is_moved in [false, true] {
        let (cluster, value) = (six().await, bytes(1, 6 * STRIPE));
        cluster.put("k", &value).await.unwrap();
        let first = cluster.layout().preference_list(&key("k")).remove(0);
        let mut pieces = cluster.client("a").open(&key("k")).await.unwrap().read_all();
        let mut got = pieces.try_next().await.unwrap().unwrap().to_vec();
        match is_moved {
            true => cluster.change(layout(4, 2, &[24])),
            false => drop(cluster.put("k", b"new").await.unwrap()),
        }
        sleep(Duration::from_mins(5)).await;
        cluster.crash(first.as_str());
        got.extend(pieces.try_collect::<Vec<_>>().await.unwrap().concat());
        assert!(got == value);
    }
}

#[tokio::test(start_paused = true)]
async fn a_put_goes_on_without_a_node_that_freezes_part_of_the_way() {
    let (cluster, value) = (six().await, bytes(1, 8 * STRIPE));
    let freeze = async {
        sleep(Duration::from_millis(120)).await;
        cluster.0.lock().cut_off.insert(node("a3"));
    };
    let putting = tokio::time::timeout(Duration::from_secs(15), cluster.put("k", &value));
    assert_eq!(join(putting, freeze).await.0.unwrap().unwrap().homes, 5);
}

#[tokio::test(start_paused = true)]
async fn a_node_with_a_new_disk_does_not_vouch_for_a_deleted_value() {
    let cluster = Cluster::start(1, layout(2, 2, &[4])).await;
    cluster.put("k", b"old").await.unwrap();
    let homes = cluster.layout().preference_list(&key("k"));
    cluster.crash(homes[0].as_str());
    cluster.delete("k").await.unwrap();
    cluster.wipe(homes[1].as_str());
    homes[..2].iter().for_each(|node| cluster.boot(node));
    assert!(matches!(cluster.get("k").await, Err(Error::NoSuchKey)));
    assert!(matches!(cluster.delete("never").await, Err(Error::NoSuchKey)));
}

#[tokio::test(start_paused = true)]
async fn a_list_of_several_pages_has_each_live_key_once_and_in_order() {
    let cluster = Cluster::start(1, layout(1, 1, &[3])).await;
    let mut names = Vec::from_iter((0..2 * PAGE_SIZE).map(|n| format!("b/{n:04}")));
    for name in names.iter().map(String::as_str).chain(["a", "b", "c"]) {
        cluster.put(name, b"x").await.unwrap();
    }
    cluster.delete(&names.remove(PAGE_SIZE)).await.unwrap();
    cluster.crash("a1");
    let listed = cluster.list("b/").await.unwrap();
    assert!(listed.iter().map(|it| it.key.as_str()).eq(&names));
    assert_eq!(cluster.list("").await.unwrap().len(), names.len() + 3);
    cluster.crash("a2");
    assert!(matches!(cluster.list("").await, Err(Error::NoReadQuorum(_))));
}

#[tokio::test(start_paused = true)]
async fn a_writer_with_another_pool_file_is_refused_and_can_still_read() {
    let cluster = six().await;
    cluster.put("k", b"old").await.unwrap();
    let outdated = cluster.client("a");
    cluster.change(layout(4, 2, &[7]));
    let refusal = outdated.put(&key("k"), &b"new"[..], cluster.version()).await.unwrap_err();
    assert!(refusal.to_string().contains("its pool file has other store nodes"), "{refusal}");
    assert_eq!(outdated.open(&key("k")).await.unwrap().blob().length, 3);
    assert!(outdated.has_met_another_layout() && !cluster.client("a").has_met_another_layout());
}

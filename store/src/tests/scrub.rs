//! What the scrub repairs.

use std::time::Duration;

use tokio::time::sleep;

use super::cluster::{Cluster, SCRUB_SPEED};
use super::{bytes, key, layout, node};
use crate::disk::Table;

const MINUTE: Duration = Duration::from_mins(1);
const VALUES: usize = 20;

async fn with_values(sizes: &[usize]) -> Cluster {
    let cluster = Cluster::start(1, layout(4, 2, sizes)).await;
    for n in 0..VALUES {
        cluster.put(&n.to_string(), &bytes(n as u64, 4000)).await.unwrap();
    }
    cluster
}

async fn check_values(cluster: &Cluster) {
    for n in 0..VALUES {
        assert_eq!(cluster.get(&n.to_string()).await.unwrap(), bytes(n as u64, 4000));
    }
}

async fn check_whole(cluster: &Cluster) {
    assert_eq!((cluster.shards().await, cluster.shard_files()), (vec![6; VALUES], 6 * VALUES));
    check_values(cluster).await;
}

#[tokio::test(start_paused = true)]
async fn every_disk_can_be_replaced_two_at_a_time() {
    let cluster = with_values(&[6]).await;
    for pair in ["a0 a1", "a2 a3", "a4 a5"] {
        cluster.wipe(pair);
        cluster.restart(pair);
        sleep(MINUTE).await;
    }
    check_whole(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn damaged_or_lost_shards_and_entries_that_no_reader_meets_are_repaired_within_a_day() {
    let cluster = with_values(&[6]).await;
    let shards = |name| cluster.disk(&node(name)).0.lock().shards.clone();
    let before = ["a0", "a1"].map(shards);
    cluster.rot("a0", 500);
    cluster.disk(&node("a1")).0.lock().shards.clear();
    let disk = cluster.disk(&node("a2"));
    disk.0.lock().tables.entry(Table::Entries).or_default().values_mut().for_each(|it| it[5] ^= 1);
    sleep(Duration::from_hours(25)).await;
    assert!(["a0", "a1"].map(shards) == before);
    check_whole(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn values_stay_readable_while_they_move_to_a_pool_three_times_as_large_and_back() {
    let cluster = with_values(&[3, 3]).await;
    cluster.change(layout(4, 2, &[9, 9]));
    check_values(&cluster).await;
    sleep(2 * MINUTE).await;
    check_whole(&cluster).await;
    for size in (3..9).rev() {
        cluster.change(layout(4, 2, &[size, size]));
        check_values(&cluster).await;
        sleep(2 * MINUTE).await;
        check_whole(&cluster).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_keeps_its_coding_when_the_pools_changes_and_goes_whole_when_deleted() {
    for (data, parity) in [(2, 1), (5, 3)] {
        let cluster = with_values(&[8]).await;
        cluster.change(layout(data, parity, &[9]));
        sleep(2 * MINUTE).await;
        check_whole(&cluster).await;
        for n in 0..VALUES {
            cluster.delete(&n.to_string()).await.unwrap();
        }
        sleep(3 * MINUTE).await;
        assert_eq!(cluster.shard_files(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_node_costs_a_rebuild_one_time_out_and_not_one_for_each_key() {
    let cluster = with_values(&[6]).await;
    cluster.0.lock().cut_off.insert(node("a5"));
    cluster.wipe("a0");
    cluster.restart("a0");
    sleep(Duration::from_secs(30)).await;
    assert_eq!(cluster.shard_files(), 6 * VALUES);
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_keeps_to_its_speed() {
    let cluster = Cluster::start(1, layout(4, 2, &[6])).await;
    cluster.put("k", &bytes(1, 10 * SCRUB_SPEED as usize)).await.unwrap();
    cluster.wipe("a0");
    cluster.restart("a0");
    sleep(Duration::from_secs(8)).await;
    assert_eq!(cluster.shards().await, [5]);
    sleep(Duration::from_secs(4)).await;
    assert_eq!(cluster.shards().await, [6]);
}

#[tokio::test(start_paused = true)]
async fn a_put_whose_commit_reached_one_node_is_finished_even_if_that_is_away_for_hours() {
    let cluster = Cluster::start(1, layout(4, 2, &[6])).await;
    cluster.put("k", b"old").await.unwrap();
    let last = cluster.layout().preference_list(&key("k")).remove(5);
    cluster.0.lock().commits_reach = Some([last.clone()].into());
    cluster.put("k", b"new").await.unwrap_err();
    cluster.crash(last.as_str());
    sleep(Duration::from_hours(3)).await;
    assert_eq!(cluster.get("k").await.unwrap(), b"old");
    cluster.boot(&last);
    sleep(2 * MINUTE).await;
    assert_eq!(
        (cluster.get("k").await.unwrap(), cluster.shards().await),
        (b"new".to_vec(), vec![6])
    );
}

#[tokio::test(start_paused = true)]
async fn a_put_whose_commit_reached_no_node_is_removed() {
    let cluster = Cluster::start(1, layout(4, 2, &[6])).await;
    cluster.put("k", b"old").await.unwrap();
    cluster.0.lock().commits_reach = Some([].into());
    cluster.put("k", b"new").await.unwrap_err();
    assert_eq!(cluster.shard_files(), 12);
    sleep(Duration::from_hours(3)).await;
    assert_eq!((cluster.get("k").await.unwrap(), cluster.shard_files()), (b"old".to_vec(), 6));
}

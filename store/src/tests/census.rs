//! What a census finds.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cluster::Cluster;
use super::{bytes, key, layout, node};
use crate::client::Condition::{Complete, Degraded, Deleted, Lost, Unreachable};
use crate::protocol::PAGE_SIZE;

async fn with_a_value() -> Cluster {
    let cluster = Cluster::start(1, layout(4, 2, &[6])).await;
    cluster.put("k", &bytes(1, 4000)).await.unwrap();
    cluster
}

#[tokio::test(start_paused = true)]
async fn a_value_is_unreachable_while_silent_nodes_may_have_its_shards_and_lost_once_none_can() {
    let cluster = with_a_value().await;
    let look = async || {
        let census = cluster.client("a").census("").await;
        (census.condition(&key("k")), census.spare_shards)
    };
    assert_eq!(look().await, (Complete, None));
    for (node, seen) in [("a0", (Degraded, Some(1))), ("a1", (Degraded, Some(0)))] {
        cluster.crash(node);
        assert_eq!(look().await, seen);
    }
    cluster.crash("a2");
    for (node, condition) in [("a0", Unreachable), ("a1", Unreachable), ("a2", Lost)] {
        cluster.wipe(node);
        cluster.restart(node);
        assert_eq!(look().await, (condition, None), "after {node} has lost its disk");
    }
}

#[tokio::test(start_paused = true)]
async fn a_deleted_key_is_known_as_such_and_an_unknown_one_only_if_enough_nodes_answer() {
    let cluster = with_a_value().await;
    cluster.delete("k").await.unwrap();
    let look = async || {
        let census = cluster.client("a").census("").await;
        ["k", "unknown"].map(|name| census.condition(&key(name)))
    };
    assert_eq!(look().await, [Deleted, Lost]);
    cluster.crash("a0 a1 a2 a3");
    assert_eq!(look().await, [Deleted, Unreachable]);
}

#[tokio::test(start_paused = true)]
async fn every_page_is_counted_and_a_silent_node_costs_one_short_time_out() {
    let (cluster, values) = (Cluster::start(1, layout(2, 1, &[5])).await, 3 * PAGE_SIZE);
    for n in 0..values {
        cluster.put(&n.to_string(), b"flood").await.unwrap();
    }
    let before = cluster.client("a").census("").await;
    assert_eq!(before.nodes.values().map(|it| it.held.count).sum::<usize>(), 3 * values);

    cluster.0.lock().cut_off.insert(node("a0"));
    let began = Instant::now();
    let after = cluster.client("a").census("").await;
    assert_eq!(began.elapsed().as_secs(), 5);
    let held = before.nodes[&node("a0")].held;
    assert_eq!(after.nodes[&node("a0")].missing, held);
    let counts = [Degraded, Complete].map(|condition| after.keys(condition).count());
    assert_eq!(counts, [held.count, values - held.count]);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_being_put_is_not_taken_for_lost() {
    let cluster = with_a_value().await;
    for delay in (0..400).step_by(5) {
        let census = async {
            sleep(Duration::from_millis(delay)).await;
            cluster.client("a").census("").await
        };
        let (put, census) = tokio::join!(cluster.put("k", b"new"), census);
        assert_eq!((put.unwrap().homes, census.condition(&key("k"))), (6, Complete), "{delay} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_a_census_misses_is_rebuilt_within_a_minute() {
    let cluster = with_a_value().await;
    sleep(Duration::from_mins(2)).await;
    cluster.disk(&node("a0")).0.lock().shards.clear();
    assert_eq!(cluster.client("a").census("").await.nodes[&node("a0")].missing.count, 1);
    sleep(Duration::from_mins(1)).await;
    assert_eq!(cluster.shards().await, [6]);
}

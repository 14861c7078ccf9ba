//! What the scrub puts right.

use std::time::Duration;

use tokio::time::sleep;

use super::world::{SCRUB_SPEED, World};
use super::{bytes, key, layout, node};
use crate::disk::Table;

const MINUTE: Duration = Duration::from_mins(1);
const VALUES: usize = 20;

async fn stocked(sizes: &[usize]) -> World {
    let world = World::start(1, layout(4, 2, sizes)).await;
    for n in 0..VALUES {
        world.put(&n.to_string(), &bytes(n as u64, 4000)).await.unwrap();
    }
    world
}

async fn check_values(world: &World) {
    for n in 0..VALUES {
        assert_eq!(world.get(&n.to_string()).await.unwrap(), bytes(n as u64, 4000));
    }
}

async fn check_whole(world: &World) {
    assert_eq!((world.shards().await, world.shard_files()), (vec![6; VALUES], 6 * VALUES));
    check_values(world).await;
}

#[tokio::test(start_paused = true)]
async fn every_disk_can_be_replaced_two_at_a_time() {
    let world = stocked(&[6]).await;
    for pair in ["a0 a1", "a2 a3", "a4 a5"] {
        world.wipe(pair);
        world.restart(pair);
        sleep(MINUTE).await;
    }
    check_whole(&world).await;
}

#[tokio::test(start_paused = true)]
async fn rot_and_lost_files_and_entries_that_no_reader_meets_are_mended_within_a_day() {
    let world = stocked(&[6]).await;
    let shards = |name| world.disk(&node(name)).0.lock().shards.clone();
    let before = ["a0", "a1"].map(shards);
    world.rot("a0", 500);
    world.disk(&node("a1")).0.lock().shards.clear();
    let disk = world.disk(&node("a2"));
    disk.0.lock().tables.entry(Table::Entries).or_default().values_mut().for_each(|it| it[5] ^= 1);
    sleep(Duration::from_hours(25)).await;
    assert!(["a0", "a1"].map(shards) == before);
    check_whole(&world).await;
}

#[tokio::test(start_paused = true)]
async fn values_stay_readable_while_they_move_to_a_pool_three_times_as_large_and_back() {
    let world = stocked(&[3, 3]).await;
    world.change(layout(4, 2, &[9, 9]));
    check_values(&world).await;
    sleep(2 * MINUTE).await;
    check_whole(&world).await;
    for size in (3..9).rev() {
        world.change(layout(4, 2, &[size, size]));
        check_values(&world).await;
        sleep(2 * MINUTE).await;
        check_whole(&world).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_keeps_its_coding_when_the_pools_changes_and_goes_whole_when_deleted() {
    for (data, parity) in [(2, 1), (5, 3)] {
        let world = stocked(&[8]).await;
        world.change(layout(data, parity, &[9]));
        sleep(2 * MINUTE).await;
        check_whole(&world).await;
        for n in 0..VALUES {
            world.delete(&n.to_string()).await.unwrap();
        }
        sleep(3 * MINUTE).await;
        assert_eq!(world.shard_files(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_node_costs_a_rebuild_one_time_out_and_not_one_for_each_key() {
    let world = stocked(&[6]).await;
    world.0.lock().cut_off.insert(node("a5"));
    world.wipe("a0");
    world.restart("a0");
    sleep(Duration::from_secs(30)).await;
    assert_eq!(world.shard_files(), 6 * VALUES);
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_keeps_to_its_speed() {
    let world = World::start(1, layout(4, 2, &[6])).await;
    world.put("k", &bytes(1, 10 * SCRUB_SPEED as usize)).await.unwrap();
    world.wipe("a0");
    world.restart("a0");
    sleep(Duration::from_secs(8)).await;
    assert_eq!(world.shards().await, [5]);
    sleep(Duration::from_secs(4)).await;
    assert_eq!(world.shards().await, [6]);
}

#[tokio::test(start_paused = true)]
async fn a_put_whose_commit_reached_one_node_is_finished_even_if_that_is_away_for_hours() {
    let world = World::start(1, layout(4, 2, &[6])).await;
    world.put("k", b"old").await.unwrap();
    let last = world.layout().order(&key("k")).remove(5);
    world.0.lock().commits_reach = Some([last.clone()].into());
    world.put("k", b"new").await.unwrap_err();
    world.crash(last.as_str());
    sleep(Duration::from_hours(3)).await;
    assert_eq!(world.get("k").await.unwrap(), b"old");
    world.boot(&last);
    sleep(2 * MINUTE).await;
    assert_eq!((world.get("k").await.unwrap(), world.shards().await), (b"new".to_vec(), vec![6]));
}

#[tokio::test(start_paused = true)]
async fn one_whose_commit_reached_none_is_cleared_away() {
    let world = World::start(1, layout(4, 2, &[6])).await;
    world.put("k", b"old").await.unwrap();
    world.0.lock().commits_reach = Some([].into());
    world.put("k", b"new").await.unwrap_err();
    assert_eq!(world.shard_files(), 12);
    sleep(Duration::from_hours(3)).await;
    assert_eq!((world.get("k").await.unwrap(), world.shard_files()), (b"old".to_vec(), 6));
}

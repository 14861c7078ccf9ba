//! A node's store on a real disk.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::content::Blob;

use super::{key, layout};
use crate::block::Block;
use crate::coding::Coding;
use crate::entry::{Entry, ValueMeta, Version};
use crate::local::{DiskFault, LocalStore};
use crate::protocol::ReadReply;
use crate::write_id::WriteId;

const ID: WriteId = WriteId(7);

type Corruption = fn(&[u8]) -> Vec<u8>;

fn open(folder: &Path) -> Arc<LocalStore> {
    LocalStore::open(folder, &layout(1, 1, &[2]), 0).unwrap()
}

fn entry() -> Entry {
    let value = ValueMeta { blob: Blob::of(b"flood"), coding: Coding::new(1, 1).unwrap() };
    Entry { key: key("k"), version: Version::new(Duration::from_secs(1), ID.0), value: Some(value) }
}

fn store_one_value(local: &LocalStore) {
    let block = Block::new(ID, 0, 1, &[9; 64]);
    local.begin(ID).unwrap();
    local.write(ID, 0, &block).unwrap();
    assert!(local.seal(ID, 1).is_err());
    local.seal(ID, block.0.len() as u64).unwrap();
    local.merge(vec![entry()]).unwrap();
}

#[test]
fn entries_and_sealed_shards_survive_a_restart_and_staged_shards_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let local = open(folder.path());
    store_one_value(&local);
    local.begin(WriteId(8)).unwrap();
    drop(local);
    let local = open(folder.path());
    assert_eq!(local.page("").unwrap()[0].shard, Some(1));
    assert!(matches!(local.read(ID, 0), Ok(ReadReply::Block(_))));
    assert!(local.write(WriteId(8), 1, &Block::new(WriteId(8), 1, 0, b"x")).is_err());
    assert_eq!(fs::read_dir(folder.path().join("drafts")).unwrap().count(), 0);
}

#[test]
fn a_damaged_index_is_set_aside_and_its_shards_are_found_again() {
    let corruptions: [Corruption; 3] =
        [|index| vec![7; index.len()], |index| index[..100].into(), |index| index[..5000].into()];
    for corrupt in corruptions {
        let folder = tempfile::tempdir().unwrap();
        store_one_value(&open(folder.path()));
        let index = folder.path().join("index.redb");
        fs::write(&index, corrupt(&fs::read(&index).unwrap())).unwrap();
        let local = open(folder.path());
        assert!(local.page("").unwrap().is_empty() && index.with_extension("damaged").exists());
        local.merge(vec![entry()]).unwrap();
        assert_eq!(local.page("").unwrap()[0].shard, Some(1));
    }
}

#[test]
fn no_lost_page_of_the_index_stops_a_node_or_lets_it_vouch_for_less_than_it_had() {
    let (folder, digest) = (tempfile::tempdir().unwrap(), layout(1, 1, &[2]).digest);
    let entries = Vec::from_iter((0..150).map(|n| Entry { key: key(&n.to_string()), ..entry() }));
    let (local, index) = (open(folder.path()), folder.path().join("index.redb"));
    local.merge(entries).and_then(|()| local.mark_caught_up(digest, 0)).unwrap();
    drop(local);
    let (sound, mut index_resets) = (fs::read(&index).unwrap(), 0);
    for page in (0..sound.len()).step_by(4096).filter(|&at| sound[at] != 0) {
        let mut damaged = sound.clone();
        damaged[page..page + 4096].fill(0);
        fs::write(&index, damaged).unwrap();
        let local = open(folder.path());
        assert!(local.page("").unwrap().len() == 150 || !local.is_caught_up());
        index_resets += local.disk.index_resets();
    }
    assert!(index_resets > 2);
}

#[test]
fn a_folder_of_a_newer_format_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("format"), "2\n").unwrap();
    let refusal = LocalStore::open(folder.path(), &layout(1, 1, &[2]), 0).err().unwrap();
    assert!(refusal.to_string().contains("newer Floodway (format 2)"), "{refusal}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_write_a_disk_is_failing_until_a_write_succeeds() {
    let folder = tempfile::tempdir().unwrap();
    let local = open(folder.path());
    tokio::spawn(local.clone().watch_disk());
    let is_failing = async || {
        tokio::time::sleep(Duration::from_secs(10)).await;
        matches!(local.health().disk_fault, Some(DiskFault::Failing(_)))
    };
    // A folder in a draft's place is a fault that only a write meets.
    let drafts = [ID, WriteId(0)].map(|id| folder.path().join(format!("drafts/{id}")));
    drafts.iter().for_each(|draft| fs::create_dir(draft).unwrap());
    assert!(!is_failing().await, "a check of a sound disk writes nothing");
    local.begin(ID).unwrap_err();
    assert!(is_failing().await);
    drafts.iter().for_each(|draft| fs::remove_dir(draft).unwrap());
    assert!(!is_failing().await);
    assert_eq!(local.disk.shards().unwrap(), []);

    fs::remove_dir(folder.path().join("shards")).unwrap();
    assert!(is_failing().await);
}

//! A shelf on a real disk.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::Blob;

use super::{key, layout};
use crate::block::Block;
use crate::entry::{Entry, Id, Value};
use crate::wire::Fetched;
use crate::{Coding, Shelf, Version};

const ID: Id = Id(7);

type Ruin = fn(&[u8]) -> Vec<u8>;

fn open(folder: &Path) -> Arc<Shelf> {
    Shelf::open(folder, &layout(1, 1, &[2]), 0).unwrap()
}

fn entry() -> Entry {
    let value = Value { blob: Blob::of(b"flood"), coding: Coding::new(1, 1).unwrap() };
    Entry { key: key("k"), version: Version::new(Duration::from_secs(1), ID.0), value: Some(value) }
}

fn stock(shelf: &Shelf) {
    let block = Block::new(ID, 0, 1, &[9; 64]);
    shelf.begin(ID).unwrap();
    shelf.write(ID, 0, &block).unwrap();
    assert!(shelf.seal(ID, 1).is_err());
    shelf.seal(ID, block.0.len() as u64).unwrap();
    shelf.adopt(vec![entry()]).unwrap();
}

#[test]
fn entries_and_sealed_shards_outlast_a_restart_and_drafts_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let shelf = open(folder.path());
    stock(&shelf);
    shelf.begin(Id(8)).unwrap();
    drop(shelf);
    let shelf = open(folder.path());
    assert_eq!(shelf.page("").unwrap()[0].shard, Some(1));
    assert!(matches!(shelf.read(ID, 0), Ok(Fetched::Block(_))));
    assert!(shelf.write(Id(8), 1, &Block::new(Id(8), 1, 0, b"x")).is_err());
    assert_eq!(fs::read_dir(folder.path().join("drafts")).unwrap().count(), 0);
}

#[test]
fn a_ruined_index_is_set_aside_and_its_shards_are_found_again() {
    let ruins: [Ruin; 3] =
        [|index| vec![7; index.len()], |index| index[..100].into(), |index| index[..5000].into()];
    for ruin in ruins {
        let folder = tempfile::tempdir().unwrap();
        stock(&open(folder.path()));
        let index = folder.path().join("index.redb");
        fs::write(&index, ruin(&fs::read(&index).unwrap())).unwrap();
        let shelf = open(folder.path());
        assert!(shelf.page("").unwrap().is_empty() && index.with_extension("damaged").exists());
        shelf.adopt(vec![entry()]).unwrap();
        assert_eq!(shelf.page("").unwrap()[0].shard, Some(1));
    }
}

#[test]
fn no_lost_page_of_the_index_stops_a_node_or_lets_it_vouch_for_less_than_it_had() {
    let (folder, digest) = (tempfile::tempdir().unwrap(), layout(1, 1, &[2]).digest);
    let entries = Vec::from_iter((0..150).map(|n| Entry { key: key(&n.to_string()), ..entry() }));
    let (shelf, index) = (open(folder.path()), folder.path().join("index.redb"));
    shelf.adopt(entries).and_then(|()| shelf.note_caught_up(digest, 0)).unwrap();
    drop(shelf);
    let (sound, mut losses) = (fs::read(&index).unwrap(), 0);
    for page in (0..sound.len()).step_by(4096).filter(|&at| sound[at] != 0) {
        let mut damaged = sound.clone();
        damaged[page..page + 4096].fill(0);
        fs::write(&index, damaged).unwrap();
        let shelf = open(folder.path());
        assert!(shelf.page("").unwrap().len() == 150 || !shelf.is_caught_up());
        losses += shelf.disk.losses();
    }
    assert!(losses > 2);
}

#[test]
fn a_folder_of_a_newer_format_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("format"), "2\n").unwrap();
    let refusal = Shelf::open(folder.path(), &layout(1, 1, &[2]), 0).err().unwrap();
    assert!(refusal.to_string().contains("newer Floodway (format 2)"), "{refusal}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

//! The store on real processes: its [`commands`] and its nodes' disks, the [`releases`] whose
//! large files it holds, and its [`status`].

mod commands;
mod releases;
mod status;

use std::fs;
use std::path::PathBuf;

use crate::doctor::doctor;
use crate::kit::Pool;

fn files(pool: &Pool, folder: &str) -> Vec<PathBuf> {
    fs::read_dir(pool.path(folder)).unwrap().map(|file| file.unwrap().path()).collect()
}

/// Returns the field `name` of each value that `store list --json` prints.
#[track_caller]
fn listed(pool: &Pool, name: &str) -> Vec<serde_json::Value> {
    let ran = pool.run("store list --json");
    assert_eq!(ran.code, Some(0), "{ran:?}");
    let field = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()[name].take();
    ran.out.lines().map(field).collect()
}

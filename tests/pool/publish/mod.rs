//! Content that changes on every node at once.
//!
//! A release is tested for [`serving`], [`routing`] rules, [`switching`] and [`faults`]. [`watch`]
//! and [`refresh`] are the flag and the command of those names.

mod faults;
mod refresh;
mod routing;
mod serving;
mod switching;
mod watch;

use std::fs;

use crate::kit::{CommandOutput, Pool, SITE};

/// Makes the folder `site` hold just these files.
fn lay_out(pool: &Pool, files: &[(&str, &str)]) {
    let _ = fs::remove_dir_all(pool.path("site"));
    for (name, text) in files {
        let path = pool.path("site").join(name);
        fs::create_dir_all(path.parent().expect("a folder")).expect("a folder is made");
        fs::write(path, text).expect("a file is written");
    }
}

fn try_to_publish(pool: &Pool, files: &[(&str, &str)]) -> CommandOutput {
    lay_out(pool, files);
    pool.run(&format!("publish {SITE} site"))
}

#[track_caller]
fn publish(pool: &Pool, files: &[(&str, &str)]) -> CommandOutput {
    let ran = try_to_publish(pool, files);
    assert_eq!(ran.code, Some(0), "{ran:?}");
    ran
}

/// Returns the bodies that these nodes serve for `path`, joined by spaces.
#[track_caller]
fn texts(pool: &Pool, nodes: &str, path: &str) -> String {
    Vec::from_iter(pool.each(nodes).map(|node| node.get(path).text().to_owned())).join(" ")
}

/// Text that is worth compressing, and in which every position can be told from the others.
fn long_text(lines: usize) -> String {
    (0..lines).map(|line| format!("line {line:010}\n")).collect()
}

//! Debian's WordPress and MediaWiki, and a Django project, behind a pool with only `app` set.
//!
//! Each application's folder has its tests in `mod.rs`, its installation in `install.rs`, and what
//! is copied to its web server in `files/`. Run with `--nocapture` to see what was measured.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

mod browser;
mod checks;
#[path = "../common/mod.rs"]
mod common;
mod crowd;
mod django;
mod doctor;
mod guide;
mod mariadb;
mod mediawiki;
mod mirror;
mod php;
mod recording;
mod site;
mod visitor;
mod wordpress;

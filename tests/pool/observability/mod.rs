//! What an operator sees of a pool.
//!
//! - [`logs`] and [`metrics`], which a real [`prometheus`] scrapes.
//! - [`status`] during an outage, and what it says of [`uncached`] requests.
//! - The [`status_page`] in a real Chromium, and the [`overview`] that it shows.

mod logs;
mod metrics;
mod overview;
mod prometheus;
mod status;
mod status_page;
mod uncached;

use std::fs::File;
use std::io::Write;

use crate::kit::Pool;

/// A second site, whose log the node `home` watches.
const BLOG: &str = "blog.test";
const WATCHED: &str = "monitor: {node: home, access_log: access.log}";

/// Logs a visitor's requests as the web server of [`BLOG`] would.
fn log_visits(pool: &Pool, target: &str, times: usize) {
    log_answers(pool, target, 200, times);
}

fn log_answers(pool: &Pool, target: &str, status: u16, times: usize) {
    let time = jiff::Timestamp::now().strftime("%d/%b/%Y:%H:%M:%S +0000");
    let line = format!("203.0.113.7 - - [{time}] \"GET {target} HTTP/1.1\" {status} 512\n");
    let log = File::options().create(true).append(true).open(pool.path("access.log"));
    log.and_then(|mut log| log.write_all(line.repeat(times).as_bytes()))
        .expect("a log to write to");
}

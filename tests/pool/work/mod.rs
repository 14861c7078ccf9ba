//! Proxies that share their work: queues and hand-over, failing peers, purging and warming.

mod handover;
mod jam;
mod origin_limit;
mod pacing;
mod peers;
mod purge;
mod relief;
mod warm;

use crate::kit::{Node, Pool, Reply};

/// The smallest body that has to queue.
const LARGE: usize = 64 << 10;

fn large(content_type: &str) -> Reply {
    Reply::fresh(vec![b'~'; LARGE]).header("Content-Type", content_type)
}

/// Whether the node has a fresh copy. Asking makes none.
fn holds(node: &Node, target: &str) -> bool {
    node.request("GET", target).header("Cache-Control", "only-if-cached").fetch().status == 200
}

/// Runs a command that must succeed, and gives what it printed.
#[track_caller]
fn run(pool: &Pool, words: &str) -> String {
    let ran = pool.run(words);
    assert_eq!(ran.code, Some(0), "{words}: {ran:?}");
    ran.out + &ran.err
}

/// Runs a command that must exit with `code`, and checks that its error says `why`.
#[track_caller]
fn assert_fails(pool: &Pool, words: &str, code: i32, why: &str) {
    let ran = pool.run(words);
    assert!(ran.code == Some(code) && ran.err.contains(why), "{words}: {ran:?}");
}

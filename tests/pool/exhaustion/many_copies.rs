//! More copies than the memory holds, all of them read twice.

use std::time::Instant;

use super::{in_mib, side_by_side};
use crate::kit::{Pool, Reply, SITE, until};

const VISITORS: usize = 4;

/// The copies come in batches, so that each is still in memory when its turn at the disk comes.
fn all_outlast_a_crash(count: usize, batch: usize, cache: &str) {
    let pool = Pool::plan().proxies("a").node("a", &format!("cache: {cache}")).start();
    let (a, began) = (&pool["a"], Instant::now());
    let stored = || a.metric("floodway_cache_stored_urls") as usize;
    pool.origin.on_each("/page", |request| Reply::fresh(format!("{:1000}", request.target())));
    for first in (0..count).step_by(batch) {
        side_by_side(0..VISITORS, |number| {
            let mut visitor = a.connect();
            for n in (first + number..first + batch).step_by(VISITORS).flat_map(|n| [n, n]) {
                assert_eq!(visitor.ask(&format!("GET /page?{n}"), &[]).response().status, 200);
            }
        });
        until("the batch is on disk", || stored() == first + batch);
    }
    println!("{count} copies were stored in {:.1?}", began.elapsed());
    assert!(a.metric("floodway_cache_evictions_total tier=memory") > 0.0);
    // A purge is confirmed only after the writes in progress.
    pool.run_ok(&format!("purge http://{SITE}/other"));
    pool.origin.stop();
    a.kill();

    let (began, read) = (Instant::now(), |n| a.get(&format!("/page?{n}")).text().trim().to_owned());
    pool.start("a");
    assert_eq!(read(count / 2), format!("/page?{}", count / 2));
    println!("the first was served {:.0?} after the start", began.elapsed());
    (0..count).step_by(count / 500).for_each(|n| assert_eq!(read(n), format!("/page?{n}")));
    println!("500 more had been served after {:.1?}", began.elapsed());
    until("the scan ends", || stored() == count);
    println!("the scan had ended after {:.1?}, at {}", began.elapsed(), in_mib(a.peak_memory()));
}

#[test]
fn copies_beyond_the_memory_outlast_a_crash() {
    all_outlast_a_crash(2000, 400, "2MiB");
}

#[test]
#[ignore = "full size"]
fn a_million_copies() {
    all_outlast_a_crash(1_000_000, 20_000, "256MiB");
}

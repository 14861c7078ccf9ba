//! What the pool says of a site's mirror.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::common::namespaces::Host;
use crate::common::pool::SITE;
use crate::common::wait::until_within;
use crate::site::Site;

/// A crawl rests for as long as the application works, and the next waits for as long as the last took.
const CRAWL_DEADLINE: Duration = Duration::from_secs(240);

/// Waits until a crawl has ended and every node has the same number of URLs, and returns that.
#[track_caller]
pub(crate) fn await_crawl_since(site: &Site, time: Instant) -> usize {
    let mut urls = 0;
    until_within(CRAWL_DEADLINE, "a crawl has ended, and every node has its pages", || {
        thread::sleep(Duration::from_millis(200));
        let (seconds, mirror) = (time.elapsed().as_secs(), mirror_status(&site.home));
        urls = mirror["urls"].as_u64().unwrap() as usize;
        mirror["age_seconds"].as_u64().is_some_and(|age| age < seconds)
            && site.proxies.iter().all(|proxy| mirror["nodes"][proxy.name] == urls)
    });
    urls
}

pub(crate) fn mirror_status(host: &Host) -> Value {
    let status = host.command("floodway status --json").output().unwrap().stdout;
    serde_json::from_slice::<Value>(&status).unwrap()["sites"][SITE]["mirror"].take()
}

//! A node under a memory limit of 256 MB, with nothing about it in the pool file.

use std::process::Command;

use super::{MIB, in_mib, is_served, side_by_side};
use crate::common::cgroup::Cgroup;
use crate::kit::{
    ConnectionFlood, HTTP_PORT, Node, Pool, Reply, SITE, noise, require_programs, until,
};

const LIMIT: usize = 256_000_000;
const SLOW_VISITORS: usize = 1100;

/// The kernel's memory for what the node has yet to send to visitors.
fn send_buffers(node: &Node) -> usize {
    let address = format!("{}:{HTTP_PORT}", node.ip);
    let listed = Command::new("ss").args(["-Htnm", "src", &address]).output().unwrap().stdout;
    let queued = |field: &str| field.strip_prefix('w')?.parse::<usize>().ok();
    String::from_utf8(listed).unwrap().split(',').filter_map(queued).sum()
}

#[test]
fn a_crowd_with_slow_visitors_fits_and_pages_are_served_beside_them() {
    let Some(cgroup) = require_programs(&["ss"]).then(|| Cgroup::with_memory(LIMIT)).flatten()
    else {
        return;
    };
    let pool = Pool::plan().proxies("a").write();
    let a = &pool["a"];
    a.start_after(&cgroup.entering());
    a.until_logged("it keeps 61.0 MiB of copies");
    pool.origin.on("/page", Reply::fresh(noise(1, 200_000)).header("Content-Type", "image/png"));
    pool.origin
        .on("/news", Reply::fresh("news ".repeat(20_000)).header("Content-Type", "text/html"));
    pool.origin.on("/film", Reply::fresh(noise(2, 20 * MIB)).header("Content-Type", "video/mp4"));
    pool.origin.on("/mine", Reply::ok(noise(3, 2 * MIB)).header("Content-Type", "application/zip"));
    let read_pages = |pages: std::ops::Range<usize>| {
        side_by_side(0..4, |reader| {
            pages.clone().for_each(|n| {
                assert!(is_served(&a.request("GET", &format!("/page?{reader}-{n}"))))
            });
        });
    };
    // More than `cache` holds.
    read_pages(0..100);
    assert_eq!(a.get("/film").status, 200);

    let stall = |path, fields, count| {
        let request = format!("GET {path} HTTP/1.1\r\nHost: {SITE}\r\n{fields}\r\n");
        ConnectionFlood::open((a.ip, HTTP_PORT), count, request.as_bytes())
    };
    let slow =
        [stall("/mine", "Cookie: session=1\r\n", 100), stall("/film", "", SLOW_VISITORS - 100)];
    a.until_logged("too many large responses");
    let mut most_buffered = 0;
    until("pages are served beside the slow visitors", || {
        most_buffered = most_buffered.max(send_buffers(a));
        (0..50).all(|n| is_served(&a.request("GET", &format!("/news?{n}"))))
    });
    let (resident, buffered) = (a.peak_memory(), most_buffered.max(send_buffers(a)));
    let charged = cgroup.peak_memory().map(in_mib);
    println!("resident {}, buffers {}, cgroup {charged:?}", in_mib(resident), in_mib(buffered));
    assert!(resident + buffered < LIMIT);

    drop(slow);
    until("downloads are served again", || is_served(&a.request("GET", "/film")));
}

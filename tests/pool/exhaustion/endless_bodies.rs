//! An origin that never ends its body.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{MIB, growth, in_mib, is_served, side_by_side};
use crate::kit::{Pool, Reply, Request, until, until_eq};

/// Makes `/endless` send chunks of `size` with `pause` between them. The returned closure counts
/// the bodies that are being sent.
fn serve_endless_body(pool: &Pool, size: usize, pause: Duration) -> impl Fn() -> usize + use<> {
    let (bodies, chunk) = (Arc::new(()), format!("{size:x}\r\n{}\r\n", "x".repeat(size)));
    let counted = Arc::downgrade(&bodies);
    pool.origin.on_socket("/endless", move |mut wire| {
        let _under_way = counted.upgrade();
        wire.write_all(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\n")?;
        wire.write_all(b"Transfer-Encoding: chunked\r\n\r\n")?;
        loop {
            wire.write_all(chunk.as_bytes())?;
            // The pause is a read with a time-out, so that the origin notices when the node hangs
            // up.
            if !pause.is_zero()
                && wire.set_read_timeout(Some(pause)).and(wire.read(&mut [0])).is_ok()
            {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
    });
    move || Arc::strong_count(&bodies) - 1
}

fn signed_in(request: Request) -> Request {
    request.header("Cookie", "session=1")
}

fn fast_endless_body(mebibytes: usize) {
    let pool = Pool::plan().proxies("a").node("a", "cache: 4MiB, disk: 16MiB, threads: 2").start();
    let (a, under_way) = (&pool["a"], serve_endless_body(&pool, 64 << 10, Duration::ZERO));
    a.get("/");
    let before = a.peak_memory();
    for (n, stays) in [true, false].into_iter().enumerate() {
        let request = a.request("GET", &format!("/endless?{n}"));
        for request in [signed_in(request.clone()), request] {
            let mut visitor = request.send().head();
            visitor.skip(if stays { mebibytes * MIB } else { 1 });
            drop(visitor);
            until_eq("the bodies that the origin is sending", &under_way, 0);
            until_eq("the bytes on disk", || a.metric("floodway_cache_bytes tier=disk"), 0.0);
        }
    }
    assert!(a.get("/").cache("hit").is_some(), "the endless body pushed the front page out");
    let grown = growth(a, before);
    println!("{mebibytes} MiB of an endless body, twice: memory grew by {}", in_mib(grown));
    assert!(grown < 24 * MIB, "it grew by {}", in_mib(grown));
}

#[test]
fn a_fast_body_with_no_end_takes_bounded_room_and_stops_when_its_visitor_leaves() {
    fast_endless_body(48);
}

#[test]
#[ignore = "full size"]
fn two_gibibytes_of_a_body_with_no_end() {
    fast_endless_body(2048);
}

#[test]
fn bodies_that_stall_or_trickle_are_ended_once_they_hold_every_connection_upstream() {
    let (stalling, trickling) = (Duration::from_hours(1), Duration::from_millis(500));
    side_by_side([(stalling, true), (trickling, true), (trickling, false)], |(pause, stay)| {
        let pool = Pool::plan().proxies("a").write();
        let (a, under_way) = (&pool["a"], serve_endless_body(&pool, 1, pause));
        a.start_after("ulimit -n 300");
        pool.origin.on("/news", Reply::fresh("news"));
        a.get("/");

        drop(signed_in(a.request("GET", "/endless")).send().head());
        until_eq("the bodies that outlive their only visitor", &under_way, 0);

        let (began, mut visitors) = (Instant::now(), Vec::new());
        for is_personal in [stay, false] {
            let refusal = (0..300).find_map(|n| {
                let request = a.request("GET", &format!("/endless?{is_personal}{n}"));
                let visitor = if is_personal { signed_in(request) } else { request }.send().head();
                let (status, detail) = visitor.so_far.status_and_detail();
                let refusal = (status != 200).then(|| (status, detail.to_owned()));
                visitors.extend(stay.then_some(visitor));
                refusal
            });
            assert_eq!(refusal, Some((503, "node-busy".into())));
        }
        assert!(a.get("/").cache("hit").is_some());

        until("a new page is filled", || is_served(&a.request("GET", "/news")));
        until("a personal one passes", || is_served(&signed_in(a.request("GET", "/news"))));
        println!("with a byte every {pause:?}, service returned after {:.1?}", began.elapsed());
    });
}

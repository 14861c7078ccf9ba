//! Visitors who send or read a byte at a time.

use std::io::Write;
use std::time::{Duration, Instant};

use super::{MIB, growth, in_mib, is_served, side_by_side};
use crate::kit::{Authority, ConnectionFlood, HTTP_PORT, Pool, Reply, SITE, until};

/// Returns a closure that says whether it is time for the next byte.
fn every_half_second() -> impl FnMut() -> bool {
    let mut last = Instant::now();
    move || (last.elapsed() > Duration::from_millis(500)).then(|| last = Instant::now()).is_some()
}

fn trickling_heads(count: usize, descriptors: usize) {
    let pool = Pool::plan().proxies("a").write();
    let (a, mut is_time) = (&pool["a"], every_half_second());
    a.start_after(&format!("ulimit -n {descriptors}"));
    a.get("/");
    let (before, began) = (a.peak_memory(), Instant::now());

    let mut connections =
        ConnectionFlood::open((a.ip, HTTP_PORT), count, b"GET / HTTP/1.1\r\nX-Slow: ");
    let mut first_served = None;
    until("all have been refused", || {
        if is_time() {
            connections.send_text(b"x");
        }
        first_served =
            first_served.or_else(|| is_served(&a.request("GET", "/")).then(|| began.elapsed()));
        connections.waiting() == 0
    });
    let (slow, full, grown) =
        (connections.answered(408), connections.answered(503), growth(a, before));
    println!(
        "{count} slow heads: {slow} got 408 and {full} got 503 within {:.1?}; a visitor was served \
         after {first_served:.1?}; memory grew by {}",
        began.elapsed(),
        in_mib(grown)
    );
    // On a busy machine, a connection may send nothing in time. It is then closed with no response.
    assert!(slow > 0 && slow + full > count * 9 / 10);
    until("a visitor is served", || is_served(&a.request("GET", "/")));
    assert!(grown < 8 * MIB + slow * (32 << 10), "it grew by {}", in_mib(grown));
}

fn trickling_uploads(count: usize, descriptors: usize) {
    let pool = Pool::plan().proxies("a").write();
    let (a, mut is_time) = (&pool["a"], every_half_second());
    a.start_after(&format!("ulimit -n {descriptors}"));
    pool.origin.on("/form", Reply::ok("thank you"));
    pool.origin.on("/news", Reply::fresh("news"));
    a.get("/");
    let (before, began) = (a.peak_memory(), Instant::now());

    let head = format!("POST /form HTTP/1.1\r\nHost: {SITE}\r\nContent-Length: 1000000\r\n\r\nx");
    let mut connections = ConnectionFlood::open((a.ip, HTTP_PORT), count, head.as_bytes());
    until("those with no place are refused", || connections.waiting() < descriptors / 5);
    until("a page is filled meanwhile", || is_served(&a.request("GET", "/news")));
    until("slow uploads make way", || {
        if is_time() {
            connections.send_text(b"x");
        }
        connections.waiting();
        connections.answered(408) > 0
    });
    until("an editor can post", || is_served(&a.request("POST", "/form").body("a correction")));
    let (full, grown) = (connections.answered(503), growth(a, before));
    println!(
        "{count} slow uploads: {full} got 503 and the others were held; an editor could post after \
         {:.1?}; memory grew by {}",
        began.elapsed(),
        in_mib(grown)
    );
    assert!(full > 0 && grown < 8 * MIB + count * (64 << 10), "it grew by {}", in_mib(grown));
}

#[test]
fn heads_and_uploads_that_come_a_byte_at_a_time_are_refused_and_others_are_served() {
    side_by_side([trickling_heads, trickling_uploads], |scenario| scenario(500, 512));
}

#[test]
#[ignore = "full size"]
fn ten_thousand_heads_that_come_a_byte_at_a_time() {
    trickling_heads(10_000, 20_000);
}

#[test]
#[ignore = "full size"]
fn ten_thousand_uploads_that_come_a_byte_at_a_time() {
    trickling_uploads(10_000, 20_000);
}

/// RFC 9113: a preface, a window of nothing, and a request for `/film`.
fn request_with_no_window() -> Vec<u8> {
    let frame = |kind, flags, stream, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let fields = [b"\x82\x87\x04\x05/film\x01", &[SITE.len() as u8][..], SITE.as_bytes()].concat();
    let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
    [preface, frame(4, 0, 0, &[0, 4, 0, 0, 0, 0]), frame(1, 5, 1, &fields)].concat()
}

#[test]
fn visitors_who_read_nothing_are_dropped_by_a_full_node_even_if_they_ping() {
    side_by_side([false, true], |pings| {
        let plan = Pool::plan().proxies("a").site("tls: {cert: site.crt, key: site.key}");
        let (pool, authority, mut is_time) = (plan.write(), Authority::new(), every_half_second());
        let a = &pool["a"];
        authority.certify(&pool, SITE, "site");
        a.start_after("ulimit -n 200");
        pool.origin.on("/film", Reply::fresh(vec![b'x'; 12 * MIB]));
        a.get("/film");

        let (mut browsers, mut readers) = (Vec::new(), Vec::new());
        while pings && let Ok(mut browser) = authority.handshake(a, SITE, "h2") {
            browser.write_all(&request_with_no_window()).unwrap();
            browsers.push(browser);
        }
        while is_served(&a.request("GET", "/")) {
            readers.push(a.request("GET", "/film").send());
        }
        // The answers to these would pass for a download at a fair speed.
        let many_pings = b"\0\0\x08\x06\0\0\0\0\0anything".repeat(64);
        // One free connection may be the last visitor's own. So only two at once show that the node
        // has closed a slow one.
        until("two visitors at once are served", || {
            if is_time() {
                browsers.iter_mut().for_each(|browser| drop(browser.write_all(&many_pings)));
            }
            let _first = a.connect();
            is_served(&a.request("GET", "/"))
        });
        assert!(browsers.len() + readers.len() > 50);
    });
}

#[test]
#[ignore = "full size"]
fn two_hundred_stalled_visitors_of_each_kind() {
    const COUNT: usize = 200;
    for (kind, room, cookie) in [
        ("a copy in memory", "cache: 256MiB, disk: 0", ""),
        ("a copy on disk", "cache: 1MiB, disk: 1GiB", ""),
        ("a personal response", "cache: 1MiB, disk: 0", "Cookie: session=1\r\n"),
    ] {
        let pool = Pool::plan().proxies("a").node("a", room).start();
        let (a, film) = (&pool["a"], vec![b'x'; 16 * MIB]);
        pool.origin.on_socket("/film", move |mut wire| {
            write!(wire, "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n")?;
            write!(wire, "Content-Length: {}\r\n\r\n", film.len())?;
            wire.write_all(&film)
        });
        a.get("/film");
        let before = a.peak_memory();

        let request = format!("GET /film HTTP/1.1\r\nHost: {SITE}\r\n{cookie}\r\n");
        let _connections = ConnectionFlood::open((a.ip, HTTP_PORT), COUNT, request.as_bytes());
        until("all are answered", || a.metric("floodway_http_responses_total") > COUNT as f64);
        let mut sent = 0.0;
        until("all have stalled", || {
            let now = a.metric("floodway_http_sent_bytes_total");
            std::mem::replace(&mut sent, now) == now
        });
        let each = growth(a, before) / COUNT;
        println!("a stalled visitor of {kind} takes {} KiB", each >> 10);
        assert!(each < 400 << 10);
    }
}

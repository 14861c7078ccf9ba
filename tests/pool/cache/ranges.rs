//! Parts of a body: from a copy and from a fill in progress, with what players send beside a range.

use super::{MIB, lone_proxy, shielded_proxy};
use crate::kit::{File, Gate, Pool, Reply};

const ALPHABET: &str = "abcdefghijklmnopqrstuvwxyz";

#[test]
fn every_range_is_cut_from_one_whole_copy() {
    let pool = lone_proxy();
    pool.origin.on("/letters", Reply::fresh(ALPHABET));

    for (range, status, content_range, body) in [
        ("bytes=2-4", 206, Some("bytes 2-4/26"), "cde"),
        ("bytes=23-", 206, Some("bytes 23-25/26"), "xyz"),
        ("bytes=-2", 206, Some("bytes 24-25/26"), "yz"),
        ("bytes=25-900", 206, Some("bytes 25-25/26"), "z"),
        ("bytes=26-", 416, Some("bytes */26"), ""),
        ("bytes=0-4,4-5", 200, None, ALPHABET),
        ("pages=1-2", 200, None, ALPHABET),
    ] {
        let part = pool["a"].request("GET", "/letters").header("Range", range).fetch();
        assert_eq!((part.status, part.header("Content-Range")), (status, content_range), "{range}");
        assert_eq!(part.body, body.as_bytes(), "{range}");
    }
    assert_eq!(pool.origin.count("/letters"), 1);
}

#[test]
fn a_download_resumes_only_if_the_file_is_the_one_it_began_with() {
    let pool = lone_proxy();
    let date = "Mon, 04 May 2020 08:00:00 GMT";
    let file = Reply::fresh(ALPHABET).header("ETag", "\"two\"").header("Last-Modified", date);
    pool.origin.on("/letters", file);

    for (began_with, status, body) in [
        ("\"two\"", 206, "xyz"),
        (date, 206, "xyz"),
        ("\"one\"", 200, ALPHABET),
        ("W/\"two\"", 200, ALPHABET),
        ("Sun, 03 May 2020 08:00:00 GMT", 200, ALPHABET),
    ] {
        let resume = pool["a"].request("GET", "/letters").header("Range", "bytes=23-");
        let rest = resume.header("If-Range", began_with).fetch();
        assert_eq!((rest.status, &*rest.body), (status, body.as_bytes()), "{began_with}");
    }
}

#[test]
fn a_range_streams_from_a_fill_in_progress() {
    let pool = lone_proxy();
    let gate = Gate::closed();
    let (start, end) = ALPHABET.split_at(13);
    pool.origin.on("/letters", Reply::fresh(start).then_wait_at(&gate).then(end));
    pool["a"].request("GET", "/letters").send().head().expect(start);

    let range = |range| pool["a"].request("GET", "/letters").header("Range", range);
    assert_eq!(range("bytes=2-4").fetch().body, b"cde");
    let mut straddling = range("bytes=10-15").send().head();
    straddling.expect("klm");

    gate.open();
    assert_eq!(straddling.finish().body, b"klmnop");
    assert_eq!(pool.origin.count("/letters"), 1);
}

#[test]
fn an_origin_that_refuses_ranges_is_asked_for_the_whole_and_its_refusal_reaches_nobody() {
    let pool = shielded_proxy();
    for status in [302, 400, 404, 501] {
        pool.origin.on_each("/letters", move |request| match request.header("Range") {
            Some(_) => Reply::status(status).header("Cache-Control", "max-age=3600"),
            None => Reply::fresh(ALPHABET),
        });
        let request = pool["a"].request("GET", &format!("/letters?{status}"));
        assert_eq!(request.header("Range", "bytes=2-4").fetch().body, b"cde", "{status}");
    }
}

#[test]
fn several_ranges_come_in_one_response() {
    for length in [MIB, 12 * MIB] {
        let (pool, file) = (shielded_proxy(), File::new(1, length));
        file.put_on(&pool.origin);
        let response = pool["a"].request("GET", File::PATH).header("Range", "bytes=3-9,-4").fetch();

        let kind = response.header("Content-Type").unwrap();
        let boundary = kind.strip_prefix("multipart/byteranges; boundary=").unwrap();
        let part = |first: usize, last: usize| {
            let head = format!(
                "\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes {first}-{last}/{length}\r\n\r\n"
            );
            [head.as_bytes(), &file.bytes[first..=last]].concat()
        };
        let end = format!("\r\n--{boundary}--\r\n").into_bytes();
        let wanted = [part(3, 9), part(length - 4, length - 1), end].concat();
        assert_eq!((response.status, response.body), (206, wanted));
    }
}

#[test]
fn a_precondition_that_the_copy_meets_is_answered_from_it_and_any_other_by_the_origin() {
    let (pool, file) = (shielded_proxy(), File::new(1, MIB));
    file.put_on(&pool.origin);
    let get = |tag| File::request(&pool["a"], &(5..9)).header("If-Match", tag).fetch();

    (0..2).for_each(|_| assert_eq!(get("\"1\"").body, file.bytes[5..9]));
    assert_eq!(pool.origin.count(File::PATH), 1);
    assert_eq!(get("\"0\"").status_and_detail(), (412, "precondition"));
    // The visitor may know of a version that is newer than the copy.
    let new = File::new(2, MIB);
    new.put_on(&pool.origin);
    assert_eq!(get("\"2\"").body, new.bytes[5..9]);
}

#[test]
fn a_players_own_fields_are_no_credentials_and_stay_out_of_fills() {
    let site = "cache: {ignore_headers: [$default, X-Kiosk-Session]}";
    let pool = Pool::plan().proxies("a").site(site).start();
    pool.origin.on("/letters", Reply::fresh(ALPHABET));
    let names = ["X-Playback-Session-Id", "CMCD-Session", "Icy-MetaData", "X-Kiosk-Session"];

    for viewer in ["1", "2"] {
        let request = pool["a"].request("GET", &format!("/letters?CMCD=sid%3D{viewer}"));
        let request = names.iter().fold(request, |request, name| request.header(name, viewer));
        assert_eq!(request.fetch().text(), ALPHABET);
    }
    let [fill] = &pool.origin.received("/letters")[..] else { panic!("the copy was not shared") };
    assert_eq!(names.map(|name| fill.header(name)), [None; 4]);
}

//! Parts of a body: from a copy, from a fill in progress, and from the origin when that is quicker.

use super::{MIB, assert_same, lone_proxy, numbered_text, shielded_proxy};
use crate::kit::{Gate, Reply};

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
        ("bytes=0-1,4-5", 200, None, ALPHABET),
        ("pages=1-2", 200, None, ALPHABET),
    ] {
        let part = pool["a"].request("GET", "/letters").header("Range", range).fetch();
        assert_eq!((part.status, part.header("Content-Range")), (status, content_range), "{range}");
        assert_eq!(part.body, body.as_bytes(), "{range}");
    }
    assert_eq!(pool.origin.count("/letters"), 1);
    assert_eq!(pool.origin.received("/letters")[0].header("Range"), None);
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
fn a_range_far_ahead_of_a_fill_does_not_wait_for_it() {
    let pool = shielded_proxy();
    let (film, gate) = (numbered_text(20 * MIB), Gate::closed());
    let (length, last) = (film.len(), film.len() - 1);
    let (opening, credits) = (&film[..1000], &film[length - 1000..]);
    let whole = Reply::fresh(opening).then_wait_at(&gate).then(&film[1000..]);
    let place = format!("bytes {}-{last}/{length}", length - 1000);
    let part = Reply::status(206).header("Content-Range", &place).then(credits);
    pool.origin.on_each("/film", move |request| match request.header("Range") {
        Some("bytes=-1000") => part.clone(),
        _ => whole.clone(),
    });
    let mut viewer = pool["a"].request("GET", "/film").send().head();
    viewer.expect(opening);

    let skip = pool["a"].request("GET", "/film").header("Range", "bytes=-1000");
    let early = skip.fetch();
    assert_eq!(
        (early.status_and_detail(), &*early.body),
        ((206, "range-ahead"), credits.as_bytes())
    );

    gate.open();
    assert_same(viewer.finish().text(), &film);
    let late = skip.fetch();
    assert_eq!((late.header("Content-Range"), &*late.body), (Some(&*place), credits.as_bytes()));
    assert_eq!(pool.origin.count("/film"), 2);
}

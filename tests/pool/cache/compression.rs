//! Brotli and gzip for shared text.

use std::io::read_to_string;

use flate2::read::GzDecoder;
use floodway_http::compression::gzip;

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Node, Pool, Reply, Request, Response, SITE, throughout_eq, until_eq};

const MODIFIED: &str = "Mon, 01 Jun 2020 10:00:00 GMT";
const BROWSER: &str = "gzip, deflate, br, zstd";

fn page() -> String {
    String::from_iter(
        (0..800).map(|n| format!("<p>Shelter {n} has room for {}.</p>\n", n * 7 % 90)),
    )
}

fn html(body: impl Into<Vec<u8>>) -> Reply {
    Reply::fresh(body).header("Content-Type", "text/html")
}

fn taking(node: &Node, path: &str, codings: &str) -> Request {
    node.request("GET", path).header("Accept-Encoding", codings)
}

fn coding(response: &Response) -> String {
    response.header("Content-Encoding").unwrap_or("identity").into()
}

fn until_in(wanted: &str, request: &Request) -> Response {
    until_eq("the coding", || coding(&request.fetch()), wanted);
    request.fetch()
}

fn decoded(response: &Response) -> String {
    match response.header("Content-Encoding") {
        Some("br") => read_to_string(brotli::Decompressor::new(&response.body[..], 4096)).unwrap(),
        Some(_) => read_to_string(GzDecoder::new(&response.body[..])).unwrap(),
        None => response.text().into(),
    }
}

#[test]
fn one_fetch_serves_every_coding_with_validators_and_ranges_that_cannot_mix_them() {
    let (pool, page) = (shielded_proxy(), page());
    pool.origin.on(
        "/p",
        html(&*page).header("ETag", "\"1\"").header("Last-Modified", MODIFIED).chunked(true),
    );
    for (codings, wanted, tag) in
        [("identity", "identity", "\"1\""), ("gzip", "gzip", "W/\"1\""), (BROWSER, "br", "W/\"1\"")]
    {
        let request = taking(&pool["a"], "/p", codings);
        let whole = until_in(wanted, &request);
        assert_eq!(decoded(&whole), page);
        assert_eq!(
            [whole.header("ETag"), whole.header("Vary")],
            [Some(tag), Some("Accept-Encoding")]
        );
        let head = pool["a"].request("HEAD", "/p").header("Accept-Encoding", codings).fetch();
        assert_eq!(head.header("Content-Length"), Some(&*whole.body.len().to_string()));

        let unchanged = request.clone().header("If-None-Match", tag).fetch();
        assert_eq!((unchanged.status, unchanged.header("ETag")), (304, Some(tag)));
        let part = request.clone().header("Range", "bytes=3-9").fetch();
        assert_eq!(
            (part.status, coding(&part), &part.body[..]),
            (206, "identity".into(), &b"Shelter"[..])
        );
        let by_date = request.clone().header("Range", "bytes=3-9").header("If-Range", MODIFIED);
        assert_eq!(by_date.fetch().status, 200);
        let resumed = request.header("Range", "bytes=3-9").header("If-Range", tag).fetch();
        assert_eq!(resumed.status, if wanted == "identity" { 206 } else { 200 });
    }
    assert_eq!(pool.origin.count("/p"), 1);
}

#[test]
fn the_origins_gzip_becomes_brotli_and_a_new_page_never_has_the_old_ones_coding() {
    let pool = lone_proxy();
    for page in [page(), page().replace("room", "beds")] {
        pool.origin
            .on("/p", html(gzip(page.as_bytes(), 1).unwrap()).header("Content-Encoding", "gzip"));
        pool.run_ok(&format!("purge --soft http://{SITE}/p"));
        assert_eq!(decoded(&until_in("br", &taking(&pool["a"], "/p", BROWSER))), page);
        assert_eq!(decoded(&until_in("gzip", &taking(&pool["a"], "/p", "gzip"))), page);
    }
    assert_eq!(pool.origin.count("/p"), 2);
}

#[test]
fn what_is_personal_sealed_or_not_text_is_left_as_it_is() {
    let pool = Pool::plan()
        .proxies("a")
        .another_site_with("plain.test", "cache: {compress: false}")
        .start();
    pool.origin.on("/p", html(page()));
    pool.origin.on("/sealed", html(page()).header("Cache-Control", "no-transform"));
    pool.origin.on("/private", html(page()).header("Cache-Control", "private"));
    pool.origin.on("/a.png", Reply::fresh(page()).header("Content-Type", "image/png"));
    until_in("br", &taking(&pool["a"], "/p", BROWSER));
    let request = |path| taking(&pool["a"], path, BROWSER);
    let left = [
        request("/p").header("Cookie", "session=1"),
        request("/p").host("plain.test"),
        request("/sealed"),
        request("/private"),
        request("/a.png"),
    ];
    throughout_eq(
        1,
        "the codings",
        || left.each_ref().map(|it| coding(&it.fetch())),
        ["identity"; 5],
    );
}

#[test]
fn a_visitor_who_takes_no_coding_does_not_cost_the_others_theirs_though_the_origin_forgets_vary() {
    let pool = Pool::plan()
        .shield("home")
        .proxies("a")
        .another_site_with("plain.test", "cache: {compress: false}")
        .start();
    for path in ["/first", "/second"] {
        pool.origin.on_each(path, |request| match request.header("Accept-Encoding") {
            Some("identity") => html(page()),
            _ => html(gzip(page().as_bytes(), 6).unwrap()).header("Content-Encoding", "gzip"),
        });
    }
    let browser = |host, path| taking(&pool["a"], path, "gzip").host(host);
    for host in [SITE, "plain.test"] {
        browser(host, "/second").fetch();
        for path in ["/first", "/second"] {
            assert_eq!(pool["a"].request("GET", path).host(host).fetch().text(), page());
        }
        assert_eq!(coding(&browser(host, "/second").fetch()), "gzip", "{host}");
        assert_eq!(decoded(&until_in("gzip", &browser(host, "/first"))), page());
    }
}

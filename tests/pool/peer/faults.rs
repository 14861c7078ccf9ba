//! Peers that die or freeze, and sites that fail.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{CHUNK, Group};
use crate::kit::{Gate, HTTP_PORT, Reply, Request, noise, throughout_eq};

#[test]
fn what_two_have_fetched_outlasts_either_and_what_one_has_is_fetched_again() {
    let (group, body) = (Group::of(4), noise(1, 2 * CHUNK));
    let paths = Vec::from_iter((0..8).map(|n| format!("/twice?{n}")));
    ["/twice", "/once"].iter().for_each(|path| group.site().on(path, Reply::fresh(body.clone())));
    for path in &paths {
        assert!([0, 1].iter().all(|&peer| group.get(peer, path).body == body));
    }
    group.get(0, "/once");
    // Replicas are made within a quarter of a second.
    throughout_eq(1, "fetches", || group.site().count("/twice"), 8);
    group.kill(0);
    assert!(paths.iter().all(|path| group.get(2, path).body == body));
    assert!([2, 3].iter().all(|&peer| group.get(peer, "/once").body == body));
    assert_eq!(["/twice", "/once"].map(|path| group.site().count(path)), [8, 2]);
}

#[test]
fn a_download_whose_fetcher_dies_goes_on_from_the_site_unless_that_has_other_bytes_now() {
    let (group, gate, body) = (Group::of(2), Gate::closed(), noise(1, 3 * CHUNK));
    let held_up = Reply::fresh(&body[..CHUNK + 1]).then_wait_at(&gate).then(&body[CHUNK + 1..]);
    let paths = ["/ranged", "/spliced", "/same", "/changed"];
    group.site().on("/ranged", held_up.clone().header("ETag", "\"1\""));
    let dated = held_up.clone().header("Last-Modified", "Mon, 01 Jun 2020 12:00:00 GMT");
    group.site().on("/spliced", dated);
    paths[2..].iter().for_each(|path| group.site().on(path, held_up.clone()));
    let _fetching = paths.map(|path| group.request(0, "GET", path).send().head());
    let [ranged, spliced, same, changed] =
        paths.map(|path| group.request(1, "GET", path).send().head());

    let range = format!("bytes {CHUNK}-{}/{}", body.len() - 1, body.len());
    let rest = Reply::status(206).header("Content-Range", &range).then(&body[CHUNK..]);
    group.site().on("/ranged", rest.clone().header("ETag", "\"1\""));
    group.site().on("/spliced", rest.header("Last-Modified", "Tue, 02 Jun 2020 12:00:00 GMT"));
    group.site().on("/same", Reply::fresh(body.clone()));
    group.site().on("/changed", Reply::fresh(noise(2, body.len())));
    group.kill(0);
    assert!(ranged.finish().body == body && same.finish().body == body);
    assert!(changed.try_finish().is_err() && spliced.try_finish().is_err());
    assert_eq!(group.site().received("/ranged")[1].header("If-Range"), Some("\"1\""));
    gate.open();
}

#[test]
fn frozen_holders_only_delay_a_visitor() {
    let group = Group::of(4);
    group.site().on("/page", Reply::fresh("page"));
    (0..3).for_each(|peer| drop(group.get(peer, "/page")));
    group.peers.lock()[..3]
        .iter()
        .flatten()
        .for_each(|it| it.signal(rustix::process::Signal::STOP));
    assert_eq!(group.get(3, "/page").text(), "page");
}

#[test]
fn an_error_on_a_reload_leaves_the_group_its_copy() {
    let group = Group::of(2);
    for status in [429, 503] {
        let path = format!("/{status}");
        group.site().on(&path, Reply::fresh("page"));
        group.get(0, &path);
        group.site().on(&path, Reply::status(status));
        assert_eq!(
            group.request(0, "GET", &path).header("Pragma", "no-cache").fetch().status,
            status
        );
        assert_eq!(group.get(1, &path).text(), "page");
    }
}

#[test]
fn a_download_that_its_visitor_has_left_is_ended_even_while_the_site_is_silent() {
    let group = Group::of(1);
    let calls = group.site().by_hand("/stalled");
    for sent in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"] {
        let visitor = group.request(0, "GET", "/stalled").send();
        let (_, mut site) = calls.take();
        site.send_text(sent);
        if sent.is_empty() {
            drop(visitor)
        } else {
            visitor.head().expect("half")
        }
        assert_eq!(site.rest().unwrap(), "", "the peer has hung up");
    }
}

#[test]
fn a_site_that_is_down_or_cuts_a_body_short_and_a_request_that_is_not_for_a_proxy_are_plain_to_see()
{
    let group = Group::of(2);
    group.site().on("/cut", Reply::fresh("the first half").then_hang_up().then("and the second"));
    assert!((0..2).all(|peer| group.request(peer, "GET", "/cut").try_fetch().is_err()));
    group.site().on("/cut", Reply::fresh("half").chunked(true).then_hang_up().then("more"));
    let mut old = TcpStream::connect(group.address(0, HTTP_PORT)).unwrap();
    write!(old, "GET {} HTTP/1.0\r\n\r\n", group.url("/cut")).unwrap();
    assert!(old.read_to_end(&mut Vec::new()).is_err(), "only a reset tells HTTP/1.0 of it");
    group.site().stop();
    let refused = group.get(0, "/page");
    assert!(
        refused.status == 502 && String::from_utf8_lossy(&refused.body).contains("refused"),
        "{refused:?}"
    );
    for target in ["/", "https://example.test/", "http://me@example.test/"] {
        assert_eq!(Request::new(group.address(0, HTTP_PORT), "GET", target).fetch().status, 400);
    }
}

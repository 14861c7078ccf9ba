//! What cannot be shared is streamed through, at the shield and at a proxy in front of it.
//!
//! These tests act as both visitor and origin. Each waits for one piece to arrive before it sends
//! the next, so it would hang if a node buffered.

use super::{MIB, assert_same, numbered_text, shielded_proxy};
use crate::kit::Reply;

const CREATED: &str = "HTTP/1.1 201 Created\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

#[test]
fn an_upload_reaches_the_origin_piece_by_piece() {
    let pool = shielded_proxy();
    let uploads = pool.origin.by_hand("/upload");
    for node in pool.nodes() {
        for (framing, first, last, end) in [
            ("Content-Length: 10", "first", "-last", "-last"),
            (
                "Transfer-Encoding: chunked",
                "5\r\nfirst\r\n",
                "5\r\n-last\r\n0\r\n\r\n",
                "0\r\n\r\n",
            ),
        ] {
            let mut visitor = node.connect();
            visitor.ask("PUT /upload", &[framing]).send_text(first);
            let (_, mut origin) = uploads.take();
            origin.read_through("first");

            visitor.send_text(last);
            assert!(origin.read_through(end).contains("-last"));
            origin.send_text(CREATED);
            assert_eq!(visitor.response().status_and_detail(), (201, "method"));
        }
    }
}

#[test]
fn a_large_upload_and_its_large_answer_arrive_unchanged() {
    let (pool, file) = (shielded_proxy(), numbered_text(5 * MIB));
    pool.origin.on_each("/echo", |request| Reply::ok(request.body.clone()));
    assert_same(pool["a"].request("POST", "/echo").body(&*file).fetch().text(), &file);
}

#[test]
fn an_upload_that_breaks_off_does_not_look_whole_to_the_origin() {
    let pool = shielded_proxy();
    let uploads = pool.origin.by_hand("/upload");
    for node in pool.nodes() {
        let mut visitor = node.connect();
        visitor.ask("PUT /upload", &["Transfer-Encoding: chunked"]).send_text("5\r\nfirst\r\n");
        let (_, mut origin) = uploads.take();
        origin.read_through("first\r\n");

        drop(visitor);
        assert_eq!(origin.rest().unwrap(), "", "there must be no last chunk");
    }
}

#[test]
fn the_origin_says_whether_an_upload_may_continue() {
    let pool = shielded_proxy();
    let uploads = pool.origin.by_hand("/upload");
    for node in pool.nodes() {
        let begin_upload = || {
            let mut visitor = node.connect();
            visitor.ask("PUT /upload", &["Expect: 100-continue", "Content-Length: 5"]);
            let (request, origin) = uploads.take();
            assert_eq!(request.header("Expect"), Some("100-continue"));
            (visitor, origin)
        };

        let (mut visitor, mut origin) = begin_upload();
        origin.send_text("HTTP/1.1 100 Continue\r\n\r\n");
        assert_eq!(visitor.head().status, 100);
        visitor.send_text("photo");
        assert_eq!(origin.read_through("photo"), "photo");
        origin.send_text(CREATED);
        assert_eq!(visitor.response().status, 201);

        let (mut visitor, mut origin) = begin_upload();
        origin
            .send_text("HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        assert_eq!(visitor.head().status, 413, "the visitor must not be told to continue");
    }
}

#[test]
fn each_listener_has_an_event_stream_of_their_own_and_ends_it_by_leaving() {
    let pool = shielded_proxy();
    let streams = pool.origin.by_hand("/events");
    // Not every client says what it expects.
    let accepts = ["Accept: */*", "Accept: text/event-stream"];
    let listeners = pool.each("a home").flat_map(|node| accepts.map(|accept| (node, accept)));
    let listeners = listeners.map(|(node, accept)| {
        let mut visitor = node.connect();
        visitor.ask("GET /events", &[accept]);
        let (_, mut origin) = streams.take();
        origin.send_text("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n");
        assert_eq!(visitor.head().status_and_detail(), (200, "stream"));
        (visitor, origin)
    });

    for (mut visitor, mut origin) in listeners.collect::<Vec<_>>() {
        for event in ["data: rising\n\n", "data: falling\n\n"] {
            origin.send_text(event);
            visitor.read_through(event);
        }
        drop(visitor);
        assert_eq!(origin.rest().unwrap(), "");
    }
}

#[test]
fn a_websocket_carries_both_ways_until_one_end_closes() {
    let pool = shielded_proxy();
    let sockets = pool.origin.by_hand("/chat");
    for node in pool.nodes() {
        let mut visitor = node.connect();
        let fields =
            ["Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: k"];
        visitor.ask("GET /chat", &fields);
        let (request, mut origin) = sockets.take();
        assert_eq!(request.header("Upgrade"), Some("websocket"));
        assert_eq!(request.header("Sec-WebSocket-Key"), Some("k"));

        // The greeting shares a packet with the head.
        origin.send_text(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Accept: a\r\n\r\nwelcome",
        );
        let agreed = visitor.head();
        assert_eq!((agreed.status, agreed.header("Upgrade")), (101, Some("websocket")));
        assert_eq!(agreed.header("Sec-WebSocket-Accept"), Some("a"));
        assert_eq!(visitor.read_through("welcome"), "welcome");

        visitor.send_text("\0is anyone there?");
        assert_eq!(origin.read_through("?"), "\0is anyone there?");
        origin.send_text("goodbye");
        drop(origin);
        assert_eq!(visitor.rest().unwrap(), "goodbye");
    }
}

#[test]
fn a_signed_in_page_is_asked_for_as_the_visitor_asked_and_streams_back() {
    let pool = shielded_proxy();
    let pages = pool.origin.by_hand("/inbox");
    for node in pool.nodes() {
        let mut visitor = node.connect();
        let fields =
            ["Cookie: _ga=1; session=ann", "Accept-Encoding: zstd", "X-Forwarded-For: 127.9.9.9"];
        visitor.ask("GET /inbox?utm_source=mail&q=a%2Fb", &fields);
        let (request, mut origin) = pages.take();
        assert_eq!(request.target(), "/inbox?utm_source=mail&q=a%2Fb");
        assert_eq!(request.header("Cookie"), Some("_ga=1; session=ann"));
        assert_eq!(request.header("Accept-Encoding"), Some("zstd"));
        assert_eq!(request.header("X-Forwarded-For"), Some("127.0.0.1"));

        origin
            .send_text("HTTP/1.0 200 OK\r\nSet-Cookie: one=1\r\nSet-Cookie: two=2\r\n\r\nDear Ann");
        let so_far = visitor.read_through("Dear Ann").to_lowercase();
        assert!(so_far.contains("set-cookie: one=1\r\nset-cookie: two=2\r\n"), "{so_far}");
    }
}

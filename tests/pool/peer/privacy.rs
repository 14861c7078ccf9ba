//! What is never shared, and who is never let in.

use super::Group;
use crate::kit::{OVERLAY_PORT, Reply, until};

#[test]
fn what_is_personal_stays_with_its_visitor() {
    let group = Group::of(2);
    for path in ["/me", "/me.png"] {
        group.site().on_each(path, |request| {
            let who = request.header("Cookie").or(request.header("Authorization"));
            who.map_or(Reply::fresh("nobody").header("Content-Type", "text/html"), Reply::fresh)
        });
        for (peer, name, value) in
            [(0, "Cookie", "u=1"), (1, "Cookie", "u=2"), (0, "Authorization", "Basic x")]
        {
            assert_eq!(group.request(peer, "GET", path).header(name, value).fetch().text(), value);
            assert_eq!(group.get(1, path).text(), "nobody");
        }
    }
    for (n, (name, value)) in
        [("Cache-Control", "private"), ("Cache-Control", "no-store"), ("Set-Cookie", "id=1")]
            .iter()
            .enumerate()
    {
        let path = format!("/own/{n}");
        group.site().on(&path, Reply::ok("mine").header(name, value));
        assert!([0, 1, 0].iter().all(|&peer| group.get(peer, &path).header(name) == Some(value)));
        assert_eq!(group.site().count(&path), 3, "{value}");
    }
}

#[test]
fn a_shared_fetch_carries_nothing_of_its_visitor_that_is_not_in_its_key() {
    let group = Group::of(2);
    group.site().on("/logo.png", Reply::fresh("logo").header("Content-Type", "image/png"));
    for peer in 0..2 {
        let request = group
            .request(peer, "GET", "/logo.png")
            .host("another.test")
            .header("Cookie", "session=1");
        let request = request
            .header("X-Forwarded-Host", "evil.test")
            .header("Proxy-Connection", "keep-alive");
        assert_eq!(request.fetch().text(), "logo");
    }
    let [asked] = &group.site().received("/logo.png")[..] else {
        panic!("it was not fetched once")
    };
    assert_eq!(
        ["Cookie", "X-Forwarded-Host", "Proxy-Connection"].map(|it| asked.header(it)),
        [None; 3]
    );
    assert_eq!(asked.header("Host"), Some(&*group.site().address.to_string()));
}

#[test]
fn a_peer_with_another_secret_is_told_so_and_works_alone() {
    let group = Group::of(1);
    group.pool.file_with_another_secret();
    let [seed, overlay] = [0, 1].map(|peer| group.address(peer, OVERLAY_PORT));
    let listen = group.address(1, crate::kit::HTTP_PORT);
    let words = format!(
        "peer --listen {listen} --overlay {overlay} --join {seed} --secret-file another.secret"
    );
    let _stranger = group.pool.run_behind(&words, "1.log");
    until("it has said why", || group.log(1).contains("has another secret"));
    group.site().on("/page", Reply::fresh("page"));
    assert!([0, 1, 1].iter().all(|&peer| group.get(peer, "/page").text() == "page"));
    assert_eq!(group.site().count("/page"), 2);

    for (flags, code, cause) in [
        ("--overlay 0.0.0.0:7947 --secret-file pool.secret".into(), 2, "the machine's own address"),
        (format!("--overlay {overlay} --secret-file absent"), 2, "cannot read absent"),
        (
            format!("--overlay {overlay} --secret-file pool.secret"),
            1,
            "give --listen another address",
        ),
    ] {
        let ran = group.pool.run(&format!("peer --listen {listen} {flags}"));
        assert!(ran.code == Some(code) && ran.err.contains(cause), "{ran:?}");
    }
}

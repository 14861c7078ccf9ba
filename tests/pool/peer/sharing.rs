//! What the group fetches only once, and for how long it uses that copy.

use std::fs;

use super::{CHUNK, Group};
use crate::kit::{Gate, Reply, noise, until, until_eq};

#[test]
fn a_crowd_follows_one_download_as_it_comes_and_a_latecomer_takes_it_from_them() {
    let (group, gate, body) =
        (Group::with(4, "--region east"), Gate::closed(), noise(1, 5 * CHUNK + 7));
    let (first, rest) = body.split_at(CHUNK + 100);
    group.site().on("/a.deb", Reply::fresh(first).then_wait_at(&gate).then(rest));
    let sent = [0, 0, 1, 1, 2, 2].map(|peer| group.request(peer, "GET", "/a.deb").send());
    let mut arriving = sent.map(|sent| sent.head());
    arriving.iter_mut().for_each(|it| it.skip(CHUNK));
    gate.open();
    assert!(arriving.into_iter().all(|it| it.finish().body == body[CHUNK..]));

    let (taken, kept) = (group.get(3, "/a.deb"), group.get(3, "/a.deb"));
    assert!(taken.body == body && kept.body == body);
    assert_eq!(
        (taken.status_and_detail(), kept.cache("hit"), group.site().count("/a.deb")),
        ((200, "peer"), Some(""), 1)
    );
}

#[test]
fn bodies_of_every_length_and_framing_come_whole_from_another_peer() {
    let group = Group::of(2);
    for (length, is_chunked) in
        [0, 1, CHUNK - 1, CHUNK, 2 * CHUNK + 1].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (path, body) = (format!("/{length}/{is_chunked}"), noise(2, length));
        group.site().on(&path, Reply::fresh(body.clone()).chunked(is_chunked));
        assert!([0, 1, 0, 1].iter().all(|&peer| group.get(peer, &path).body == body), "{path}");
        assert_eq!(group.site().count(&path), 1, "{path}");
    }
}

#[test]
fn an_expired_response_is_confirmed_by_the_site_and_its_body_comes_from_a_peer() {
    let (group, body) = (Group::of(2), noise(3, 2 * CHUNK));
    let whole = Reply::expired(body.clone()).header("ETag", "\"1\"");
    group.site().on_each("/big", move |request| match request.header("If-None-Match") {
        Some("\"1\"") => Reply::status(304).header("Cache-Control", "max-age=600"),
        _ => whole.clone(),
    });
    assert!(group.get(0, "/big").body == body);
    until("the site has confirmed it", || {
        let got = group.get(1, "/big");
        assert!(got.body == body);
        got.cache("fwd-status") == Some("304")
    });
    assert!(group.get(1, "/big").body == body);
    assert_eq!(group.site().count("/big"), 2);

    let reloaded = group.request(1, "GET", "/big").header("Cache-Control", "max-age=0").fetch();
    assert_eq!((reloaded.cache("fwd-status"), group.site().count("/big")), (Some("304"), 3));
}

#[test]
fn ranges_conditions_and_heads_are_answered_from_a_copy_and_start_no_download() {
    let (group, body) = (Group::of(1), noise(4, 2 * CHUNK));
    group.site().on("/v", Reply::fresh(body.clone()).header("ETag", "\"1\""));
    let range = group
        .request(0, "GET", "/v")
        .header("Range", &format!("bytes={}-{}", CHUNK - 2, CHUNK + 1));
    assert_eq!(range.fetch().cache("detail"), Some("partial"));
    assert!(group.site().received("/v")[0].header("Range").is_some());
    assert!(group.request(0, "GET", "/v").header("Range", "bytes=0-").fetch().body == body);

    until("the copy is whole", || group.request(0, "HEAD", "/v").fetch().cache("hit").is_some());
    let (asked, part) = (group.site().count("/v"), range.fetch());
    assert_eq!((part.status, &part.body[..]), (206, &body[CHUNK - 2..CHUNK + 2]));
    assert_eq!(group.request(0, "GET", "/v").header("If-None-Match", "\"1\"").fetch().status, 304);
    assert_eq!(group.site().count("/v"), asked);
}

#[test]
fn each_variant_is_fetched_once_and_a_post_outdates_its_url() {
    let group = Group::of(3);
    group.site().on_each("/page", |request| {
        Reply::fresh(request.header("Accept-Language").unwrap_or("none"))
            .header("Vary", "Accept-Language")
    });
    for peer in 0..2 {
        for language in ["ja", "en", "pt"] {
            assert_eq!(
                group
                    .request(peer, "GET", "/page")
                    .header("Accept-Language", language)
                    .fetch()
                    .text(),
                language
            );
        }
    }
    assert_eq!(group.site().count("/page"), 3);
    group.site().on("/page", Reply::fresh("new").header("Vary", "Accept-Language"));
    group.request(0, "POST", "/page").body("x").fetch();
    for language in ["ja", "en"] {
        assert_eq!(
            group.request(0, "GET", "/page").header("Accept-Language", language).fetch().text(),
            "new"
        );
    }

    group.site().on("/note", Reply::fresh("old"));
    group.get(0, "/note");
    group.site().on("/note", Reply::fresh("new"));
    group.request(0, "POST", "/note").body("change it").fetch();
    assert_eq!(group.site().received("/note")[1].body, b"change it");
    assert_eq!([0, 2].map(|peer| group.get(peer, "/note").text().to_owned()), ["new"; 2]);
}

#[test]
fn storage_is_bounded_and_encrypted_and_what_does_not_fit_still_comes_whole() {
    let group = Group::with(1, "--disk 2MiB");
    let text = |n: usize, length: usize| format!("secret {n} ").repeat(length / 9);
    for n in 0..8 {
        group.site().on(&format!("/{n}"), Reply::fresh(text(n, 3 * CHUNK)));
        assert!(group.get(0, &format!("/{n}")).text() == text(n, 3 * CHUNK));
    }
    for is_chunked in [false, true] {
        group.site().on("/huge", Reply::fresh(text(9, 12 * CHUNK)).chunked(is_chunked));
        assert!(group.get(0, &format!("/huge?{is_chunked}")).text() == text(9, 12 * CHUNK));
    }
    assert_eq!(group.site().count("/huge"), 2);

    let id = group.peers.lock()[0].as_ref().unwrap().0.id();
    let open = fs::read_dir(format!("/proc/{id}/fd")).unwrap().map(|it| it.unwrap().path());
    let nameless = open
        .filter(|it| fs::read_link(it).is_ok_and(|to| to.to_string_lossy().ends_with("(deleted)")));
    let stored = Vec::from_iter(nameless.flat_map(|it| fs::read(it).unwrap_or_default()));
    assert!(
        (CHUNK..=2 << 20).contains(&stored.len()) && !stored.windows(6).any(|it| it == b"secret")
    );
    until_eq("where the first comes from", || group.get(0, "/0").cache("stored").is_some(), true);
}

#[test]
fn expired_variants_keep_their_validators_and_a_visitors_own_saves_a_download() {
    let group = Group::of(1);
    group.site().on_each("/z", |request| {
        let language = request.header("Accept-Language").unwrap_or_default();
        let tag = format!("\"{language}\"");
        let is_the_same = request.header("If-None-Match") == Some(&tag);
        let reply = if is_the_same { Reply::status(304) } else { Reply::ok(language) };
        reply
            .header("Cache-Control", "max-age=0")
            .header("ETag", &tag)
            .header("Vary", "Accept-Language")
    });
    let asking = |path, language| group.request(0, "GET", path).header("Accept-Language", language);
    for language in ["ja", "en"].repeat(3) {
        assert_eq!(asking("/z", language).fetch().text(), language);
    }
    assert_eq!(asking("/z?cold", "pt").header("If-None-Match", "\"pt\"").fetch().status, 304);
    assert_eq!(
        asking("/z?cold", "pt").header("Cache-Control", "only-if-cached").fetch().status,
        504
    );
    assert_eq!(
        group
            .site()
            .received("/z")
            .iter()
            .filter(|it| it.header("If-None-Match").is_none())
            .count(),
        2
    );
}

//! A busy proxy sends visitors to an idle one, unless that would break what they asked for.

use hickory_proto::rr::RecordType;

use crate::kit::{
    Authority, Browser, BusyProxy, HEAVY, HTTP_PORT, HTTPS_PORT, LARGE, Pool, Reply, Request,
    Response, SITE, SentRequest, Transport, throughout_eq, until, until_queue_is,
};

/// The proxy `a` has one slot, and `b` is idle.
fn pair(site: &str) -> Pool {
    let pool = Pool::plan().proxies("a b").node("a", "slots: 1").site(site).start();
    pool.origin.on("/photo.jpg", Reply::large("image/jpeg"));
    pool
}

fn handed_over(pool: &Pool) -> f64 {
    pool["a"].metric("floodway_http_responses_total source=handover")
}

/// Checks that the busy proxy `a` serves the `staying` requests itself, and hands over `moving`,
/// which comes later. Of the requests that can move, the oldest moves first.
#[track_caller]
fn assert_only_the_last_moves(pool: &Pool, staying: &[Request], moving: Request) {
    let busy = BusyProxy::start(pool, "a", HEAVY);
    let visitors: Vec<_> = staying.iter().map(Request::send).collect();
    until("all have queued", || {
        let queued = pool["a"].metric("floodway_queue_length") + handed_over(pool);
        queued as usize >= HEAVY + staying.len()
    });
    assert_eq!(moving.fetch().status_and_detail(), (307, "handover"));

    busy.clear();
    let moved = staying.iter().zip(visitors.into_iter().map(SentRequest::finish));
    let moved: Vec<_> = moved.filter(|(_, response)| response.body.len() < LARGE).collect();
    assert!(moved.is_empty(), "{moved:#?}");
}

#[test]
fn under_each_policy_a_visitor_follows_a_redirect_and_the_bytes_leave_the_idle_proxy() {
    for policy in ["random", "sender", "receiver", "adaptive"] {
        let plan = Pool::plan().proxies("a b").dns("b").node("a", "slots: 1");
        let pool = plan.top(&format!("overlay: {{handover: {{policy: {policy}}}}}")).start();
        pool.origin.on("/film.mp4", Reply::large("video/mp4"));
        let busy = BusyProxy::start(&pool, "a", HEAVY);

        let target = "/film.mp4?cut=2&utm_source=news";
        let request = pool["a"].request("GET", target).host(&format!("{SITE}:{HTTP_PORT}"));
        let mut visitors = Vec::new();
        until("a visitor is handed over", || {
            visitors.push(request.send());
            handed_over(&pool) > 0.0
        });
        until("the target has filled before the visitor comes", || {
            pool["b"].has_fresh_copy(target)
        });
        assert!(pool["a"].metric("floodway_handover_messages_total kind=transfer") > 0.0);

        busy.clear();
        let responses: Vec<_> = visitors.into_iter().map(SentRequest::finish).collect();
        for response in responses {
            let served = if response.status == 307 { follow(&pool, &response) } else { response };
            assert_eq!(served.text().len(), LARGE, "{policy}");
        }
        let taken = pool["b"].metric("floodway_http_responses_total source=hit") - 1.0;
        assert_eq!((taken, pool.origin.count("/film.mp4")), (handed_over(&pool), 1), "{policy}");
    }
}

/// Does as a browser would: resolves the new name, and asks there.
fn follow(pool: &Pool, redirect: &Response) -> Response {
    let (name, target) = (format!("b.{SITE}"), "/film.mp4?cut=2&utm_source=news");
    let location = format!("http://{name}:{HTTP_PORT}{target}");
    assert_eq!(redirect.header("Location"), Some(&*location));
    assert_eq!(redirect.header("Cache-Control"), Some("no-store"));
    let nodes = pool.names_in(&pool["b"].ask(&name, RecordType::A, Transport::Udp));
    pool[&nodes[0]].request("GET", target).host(&format!("{name}:{HTTP_PORT}")).fetch()
}

#[test]
fn a_visitor_who_was_handed_over_is_never_handed_on() {
    let pool = pair("handover: auto");
    let photo = pool["a"].request("GET", "/photo.jpg");
    assert_only_the_last_moves(&pool, &[photo.clone().host(&format!("a.{SITE}"))], photo);
}

#[test]
fn auto_moves_nothing_that_is_personal_or_a_part_of_a_pages_own_origin() {
    let pool = pair("handover: auto");
    let mut staying = Vec::new();
    for (path, reply) in [
        ("/page", Reply::large("text/html")),
        ("/style", Reply::large("text/css")),
        ("/script", Reply::large("text/javascript")),
        ("/font", Reply::large("font/woff2")),
        ("/mislabelled.woff2", Reply::large("application/octet-stream")),
        ("/map", Reply::large("image/svg+xml")),
        ("/data", Reply::large("application/json")),
        ("/scan", Reply::large("image/png").header("Cache-Control", "private")),
    ] {
        pool.origin.on(path, reply);
        staying.push(pool["a"].request("GET", path));
    }
    let photo = pool["a"].request("GET", "/photo.jpg");
    for (name, value) in [
        ("Cookie", "session=ann"),
        ("Authorization", "Bearer ann"),
        ("Origin", "http://elsewhere.test"),
        ("Sec-Fetch-Mode", "cors"),
    ] {
        staying.push(photo.clone().header(name, value));
    }
    staying.push(pool["a"].request("POST", "/scan").body("form"));
    assert_only_the_last_moves(&pool, &staying, photo.header("Cookie", "_ga=counted"));
}

#[test]
fn over_plain_http_a_scripts_request_is_told_from_an_images_by_what_it_accepts() {
    let pool = pair("handover: auto");
    let from_a_page = pool["a"].request("GET", "/photo.jpg").header("Referer", "http://a.test/");
    let accepting = |types| from_a_page.clone().header("Accept", types);
    assert_only_the_last_moves(&pool, &[accepting("*/*")], accepting("image/webp,*/*;q=0.8"));
}

#[test]
fn a_players_film_may_begin_at_another_proxy_but_goes_on_where_it_began() {
    let pool = pair("handover: auto");
    pool.origin.on("/film.mp4", Reply::large("video/mp4").then(vec![b'~'; LARGE]));
    let from = |start| pool["a"].request("GET", "/film.mp4").header("Range", start);
    assert_only_the_last_moves(&pool, &[from("bytes=1000-")], from("bytes=0-"));
}

#[test]
fn a_site_that_sends_a_content_security_policy_keeps_its_images_and_moves_its_downloads() {
    let pool = pair("handover: auto");
    pool.origin
        .on("/", Reply::large("text/html").header("Content-Security-Policy", "default-src 'self'"));
    pool.origin.on("/all.zip", Reply::large("application/zip"));
    pool["a"].get("/");
    let get = |path| pool["a"].request("GET", path);
    assert_only_the_last_moves(&pool, &[get("/photo.jpg")], get("/all.zip"));
}

#[test]
fn a_list_of_paths_moves_those_alone_and_off_moves_nothing() {
    let plan = Pool::plan().proxies("a b").node("a", "slots: 1").site("handover: ['/data/*']");
    let pool = plan.another_site_with("still.test", "handover: off").start();
    pool.origin.on("/photo.jpg", Reply::large("image/jpeg"));
    pool.origin.on("/data/2024/all", Reply::large("application/json"));
    let get = |path| pool["a"].request("GET", path);
    let staying = [get("/photo.jpg"), get("/photo.jpg").host("still.test")];
    assert_only_the_last_moves(&pool, &staying, get("/data/2024/all"));
}

#[test]
fn over_https_a_visitor_moves_only_if_the_certificate_covers_the_targets_name() {
    let plan = Pool::plan().proxies("a b").node("a", "slots: 1");
    let plan = plan.site("tls: {cert: site.crt, key: site.key}");
    let pool = plan.another_site_with("wild.test", "tls: {cert: wild.crt, key: wild.key}").write();
    let authority = Authority::new();
    authority.certify(&pool, SITE, "site");
    authority.certify(&pool, "wild.test *.wild.test", "wild");
    pool.start("a b");
    pool.origin.on("/photo.jpg", Reply::large("image/jpeg"));
    let busy = BusyProxy::start(&pool, "a", HEAVY);

    let browser = Browser::connect(&pool["a"], &authority, SITE);
    let staying = browser.send("GET", "/photo.jpg", &[], "");
    until_queue_is(&pool["a"], HEAVY + 1);
    let moved = Browser::connect(&pool["a"], &authority, "wild.test").get("/photo.jpg", &[]);
    let location = format!("https://b.wild.test:{HTTPS_PORT}/photo.jpg");
    assert_eq!(moved.header("Location"), Some(&*location));
    let taken = Browser::connect(&pool["b"], &authority, "b.wild.test").get("/photo.jpg", &[]);
    assert_eq!(taken.text().len(), LARGE);

    busy.clear();
    assert_eq!(staying().unwrap().text().len(), LARGE);
}

#[test]
fn nobody_is_sent_to_a_frozen_proxy() {
    let plan = Pool::plan().proxies("a b").node("a", "slots: 1");
    let pool = plan.top("overlay: {handover: {policy: sender}}").start();
    pool.origin.on("/photo.jpg", Reply::large("image/jpeg"));
    pool["a"].get("/photo.jpg");
    let busy = BusyProxy::start(&pool, "a", HEAVY);

    pool["b"].freeze();
    let visitor = pool["a"].request("GET", "/photo.jpg").send();
    until_queue_is(&pool["a"], HEAVY + 1);
    busy.clear();
    assert_eq!(visitor.finish().text().len(), LARGE);
}

#[test]
fn a_place_that_was_promised_to_a_visitor_who_never_comes_is_given_up() {
    let pool = pair("handover: auto");
    let busy = BusyProxy::start(&pool, "a", HEAVY);
    assert_eq!(pool["a"].get("/photo.jpg").status, 307);
    busy.clear();
    until_queue_is(&pool["b"], 0);

    let sent = || pool["b"].metric("floodway_handover_messages_total");
    throughout_eq(1, "messages of a pool in which nobody is Heavy", sent, sent());
}

#[test]
fn a_burst_is_shared_with_idle_proxies_though_every_response_has_a_slot() {
    let mut plan = Pool::plan().proxies("a b c");
    for node in ["a", "b", "c"] {
        plan = plan.node(node, "uplink: 100kB/s");
    }
    let pool = plan.start();
    pool.origin.on(
        "/all.zip",
        Reply::fresh(vec![b'~'; 3 << 20]).header("Content-Type", "application/zip"),
    );
    pool.run_ok(&format!("warm http://{SITE}/all.zip"));

    let burst = [(); 60].map(|()| pool["a"].request("GET", "/all.zip").send());
    let heads = burst.map(SentRequest::head);
    let moved_to = |node| {
        let location = format!("http://{node}.{SITE}/all.zip");
        heads.iter().filter(|head| head.so_far.header("Location") == Some(&location)).count()
    };
    let shares = [
        heads.iter().filter(|head| head.so_far.header("Location").is_none()).count(),
        moved_to("b"),
        moved_to("c"),
    ];
    assert!(shares.iter().all(|share| (12..=30).contains(share)), "{shares:?}");
}

#[test]
fn a_download_link_and_a_browsers_film_stay_even_where_their_path_is_listed() {
    for site in ["handover: auto", "handover: ['/*.jpg']"] {
        let pool = pair(site);
        let chromium =
            pool["a"].request("GET", "/photo.jpg").header("User-Agent", "Mozilla/5.0 Chrome/156");
        let image = chromium.clone().header("Accept", "image/*");
        assert_only_the_last_moves(
            &pool,
            &[chromium, image.clone().header("Range", "bytes=0-")],
            image,
        );
    }
}

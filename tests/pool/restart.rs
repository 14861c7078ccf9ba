//! SIGUSR2: a node becomes the program that is now at its path, and no visitor notices.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::{fs, thread};

use rustix::process::Signal;

use crate::kit::{Gate, Node, Pool, Reply, SITE, binary, throughout_eq, until, until_eq};

const CALM: &str = "trigger: {rate: 100000}";

/// Posts numbered forms on a kept connection, and never repeats one. It connects again only when a
/// response has told it to.
fn post_forms(node: &Node, sent: &AtomicU64, goes_on: &Receiver<()>) {
    let mut connection = node.connect();
    while goes_on.try_recv() == Err(TryRecvError::Empty) {
        let request = format!("POST /form?{}", sent.fetch_add(1, Relaxed));
        connection.ask(&request, &["Cookie: session=1", "Content-Length: 6"]).send_text("name=a");
        let response = connection.response();
        assert_eq!(response.text(), "thanks");
        if response.header("Connection") == Some("close") {
            connection = node.connect();
        }
    }
}

/// Restarts the `nodes` in turn while forms are posted at each of them.
fn no_form_is_lost_or_repeated(pool: &Pool, nodes: &str) {
    pool.origin.on("/form", Reply::ok("thanks"));
    let sent = &AtomicU64::new(0);
    thread::scope(|scope| {
        let visit = |node| {
            let (sender, goes_on) = mpsc::channel();
            scope.spawn(move || post_forms(node, sent, &goes_on));
            sender
        };
        let _visitors = Vec::from_iter(pool.each(nodes).chain(pool.each(nodes)).map(visit));
        for node in pool.each(nodes) {
            node.restart();
            let before = sent.load(Relaxed);
            until("more forms are posted", || sent.load(Relaxed) > before + 100);
        }
    });
    let received = pool.origin.received("/form");
    let distinct = BTreeSet::from_iter(received.iter().map(|request| request.target()));
    assert_eq!([received.len(), distinct.len()], [sent.load(Relaxed) as usize; 2]);
}

#[test]
fn a_shield_and_a_proxy_restart_under_load_and_stay_in_dns() {
    let pool = Pool::plan().shield("home").dns("ns").proxies("a").site(CALM).start();
    no_form_is_lost_or_repeated(&pool, "home a");
    assert_eq!(pool["ns"].status()["sites"][SITE]["state"], "direct");
    assert_eq!(pool.answer(), "home");
    assert!(pool.nodes().all(|node| !node.log().contains("leaving DNS")));
}

#[test]
fn a_restarted_proxy_finds_its_permits_or_its_gateway_before_it_refuses_anyone() {
    let pool = Pool::plan().proxies("a b").site("origin_limit: {in_flight: 1}").start();
    no_form_is_lost_or_repeated(&pool, "a b");
}

#[test]
fn a_dns_node_answers_on_the_same_sockets_afterwards() {
    let pool = Pool::plan().dns("ns").proxies("a").start();
    until_eq("the answer", || pool.answer(), "a");
    pool["ns"].signal(Signal::USR2);
    until("it has restarted", || {
        assert_eq!(pool.answer(), "a");
        pool["ns"].times_logged("runs as") == 2
    });
    assert_eq!(pool.answer(), "a");
}

#[test]
fn visitors_are_served_while_a_download_holds_the_restart_up_and_an_event_stream_does_not() {
    let (pool, film, events) = (Pool::plan().proxies("a").start(), Gate::closed(), Gate::closed());
    let a = &pool["a"];
    pool.origin.on("/film", Reply::fresh("one ").then_wait_at(&film).then("two"));
    let stream = Reply::ok("data: 1\n\n").header("Content-Type", "text/event-stream").chunked(true);
    pool.origin.on("/events", stream.then_wait_at(&events).then("data: 2\n\n"));
    let [mut download, _events] =
        ["/film", "/events"].map(|path| a.request("GET", path).send().head());
    download.expect("one ");

    a.signal(Signal::USR2);
    until("connections are told to close", || a.get("/").header("Connection") == Some("close"));
    assert_eq!((a.get("/").text(), a.times_logged("runs as")), ("the front page", 1));
    film.open();
    assert_eq!(download.finish().text(), "one two");
    until_eq("starts", || a.times_logged("runs as"), 2);
    assert!(!a.log().contains("cutting off"));
}

#[test]
fn a_form_from_a_proxy_outwaits_the_longest_pause_of_its_shield() {
    let pool = Pool::plan().shield("home").proxies("a").start();
    let (home, gates) = (&pool["home"], [Gate::closed(), Gate::closed()]);
    let download = |path, gate| {
        pool.origin.on(path, Reply::fresh("one ").then_wait_at(gate).then("two"));
        home.request("GET", path).send().head()
    };
    pool.origin.on("/form", Reply::ok("thanks"));
    let early = download("/early", &gates[0]);
    home.signal(Signal::USR2);
    until("connections are told to close", || home.get("/").header("Connection") == Some("close"));
    // The shield pauses for this one, until it proves to be long.
    let late = download("/late", &gates[1]);
    gates[0].open();
    assert_eq!(early.finish().text(), "one two");

    let post = || pool["a"].request("POST", "/form").body("name=a").fetch().status;
    throughout_eq(6, "a form's status", post, 200);
    gates[1].open();
    assert_eq!(late.finish().text(), "one two");
    until_eq("starts", || home.times_logged("runs as"), 2);
}

#[test]
fn a_node_runs_on_if_its_new_program_or_its_pool_file_would_not_start() {
    let pool = Pool::plan().proxies("a").write();
    let (a, program) = (&pool["a"], pool.path("program"));
    let install = |target: &str| {
        let _ = fs::remove_file(&program);
        symlink(target, &program).unwrap();
    };
    install(&binary());
    a.start_program(&program);
    for (target, why) in [("/nothing", "cannot run"), ("/bin/false", "would not start")] {
        install(target);
        a.signal(Signal::USR2);
        a.until_logged(why);
    }
    install(&binary());
    pool.edit("roles", "rolls");
    a.signal(Signal::USR2);
    a.until_logged("rolls");
    assert_eq!((a.get("/").header("Connection"), a.times_logged("not restarting")), (None, 3));

    pool.edit("rolls", "roles");
    a.restart();
    assert_eq!(a.get("/").text(), "the front page");
}

#[test]
fn a_stop_overrules_a_restart() {
    let (pool, gate) = (Pool::plan().proxies("a").site("ttl: 1s").start(), Gate::closed());
    pool.origin.on("/film", Reply::fresh("one ").then_wait_at(&gate).then("two"));
    let download = pool["a"].request("GET", "/film").send().head();
    pool["a"].signal(Signal::USR2);
    pool["a"].until_logged("restarting");
    pool["a"].signal(Signal::TERM);
    pool["a"].until_logged("leaving DNS");
    gate.open();
    assert_eq!(download.finish().text(), "one two");
    assert_eq!(pool["a"].wait_for_exit().code(), Some(0));
}

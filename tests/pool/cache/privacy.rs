//! One visitor's page is never shown to another, whichever nodes it has passed through.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::kit::{Gate, Pool, ReceivedRequest, Reply, until};

/// Runs `scenario` for each ordered pair of nodes, each time with a new path. So the first node is
/// sometimes the page's home and sometimes not, both with a shield and without.
fn on_every_route(scenario: impl Fn(&Pool, &str, [&str; 2])) {
    let plans = [Pool::plan().proxies("a b"), Pool::plan().shield("home").proxies("a b")];
    for plan in plans {
        let pool = plan.start();
        let names = || pool.nodes().map(|node| node.name.as_str());
        for [first, second] in names().flat_map(|first| names().map(move |second| [first, second]))
        {
            for round in 0..3 {
                scenario(&pool, &format!("/{first}-then-{second}/{round}"), [first, second]);
            }
        }
    }
}

/// A careless origin: it greets whoever the request names, and says that anyone may keep that.
fn greet(request: &ReceivedRequest) -> Reply {
    let who = ["Cookie", "Authorization", "X-API-Key"].map(|name| request.header(name));
    Reply::fresh(who.into_iter().flatten().next().unwrap_or("a stranger"))
}

/// An origin that makes each reply for one visitor: `visitor=1`, `visitor=2` and so on.
fn one_each(reply: impl Fn(&str) -> Reply) -> impl Fn(&ReceivedRequest) -> Reply {
    let visitors = AtomicUsize::new(1);
    move |_| reply(&format!("visitor={}", visitors.fetch_add(1, Ordering::Relaxed)))
}

#[test]
fn a_visitor_with_credentials_neither_leaves_a_copy_nor_gets_one() {
    on_every_route(|pool, path, [first, second]| {
        pool.origin.on_each(path, greet);
        for (header, ann, bob) in [
            ("Cookie", "session=ann", "session=bob"),
            ("Authorization", "Bearer ann", "Bearer bob"),
            ("X-API-Key", "ann", "bob"),
        ] {
            let target = format!("{path}?by={header}");
            let ask =
                |node: &str, who| pool[node].request("GET", &target).header(header, who).fetch();
            assert_eq!(ask(first, ann).text(), ann);
            assert_eq!(pool[second].get(&target).text(), "a stranger");
            assert_eq!(ask(second, bob).text(), bob);
        }
    });
}

#[test]
fn an_analytics_cookie_shares_the_copy_and_does_not_shape_it() {
    on_every_route(|pool, path, [first, second]| {
        pool.origin.on_each(path, greet);
        let tracked = pool[first].request("GET", path).header("Cookie", "_ga=GA1.2.3");
        assert_eq!(tracked.fetch().text(), "a stranger");
        assert_eq!(pool[second].get(path).text(), "a stranger");
        assert_eq!(pool.origin.count(path), 1);
    });
}

#[test]
fn a_new_cookie_reaches_only_the_visitor_it_was_made_for() {
    on_every_route(|pool, path, nodes| {
        pool.origin.on_each(path, one_each(|who| Reply::fresh(who).header("Set-Cookie", who)));
        let [one, other] = nodes.map(|node| pool[node].get(path));
        assert_ne!(one.text(), other.text());
        for response in [one, other] {
            assert_eq!(response.header("Set-Cookie"), Some(response.text()));
        }
    });
}

#[test]
fn visitors_who_waited_on_a_fill_that_turns_out_private_each_get_their_own_page() {
    on_every_route(|pool, path, nodes| {
        let gate = Gate::closed();
        let held = gate.clone();
        let private = move |who: &str| Reply::ok(who).header("Cache-Control", "private");
        pool.origin.on_each(path, one_each(move |who| private(who).held_at(&held)));

        let visitors = [nodes, nodes].concat().into_iter();
        let visitors: Vec<_> =
            visitors.map(|node| pool[node].request("GET", path).send()).collect();
        until("the origin is asked", || pool.origin.count(path) > 0);
        gate.open();

        let mut pages: Vec<_> =
            visitors.into_iter().map(|v| v.finish().text().to_owned()).collect();
        pages.sort();
        pages.dedup();
        assert_eq!(pages.len(), 4, "{path}: {pages:?}");
    });
}

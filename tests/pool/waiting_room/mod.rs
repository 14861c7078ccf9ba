//! The waiting room: its [`line`], the [`passes`] that follow, its [`pages`], the [`exceptions`]
//! that do not wait, and what an
//! [`operator`] sees.

mod exceptions;
mod line;
mod operator;
mod pages;
mod passes;

use crate::kit::{Gate, Node, Pool, Reply, Request, Response, until};

const LIMIT: &str = "origin_limit: {in_flight: 1, wait: 300ms}";

/// A browser, with the pool's cookie once it has been given one.
#[derive(Clone, Default)]
struct Visitor {
    cookie: Option<String>,
}

impl Visitor {
    fn request(&self, node: &Node, method: &str, target: &str) -> Request {
        let request = node.request(method, target).header("Accept", "text/html,*/*;q=0.8");
        self.cookie.iter().fold(request, |request, cookie| request.header("Cookie", cookie))
    }

    fn send(&mut self, request: &Request) -> Response {
        let response = request.fetch();
        let set = response.headers("Set-Cookie").find(|cookie| cookie.starts_with("floodway="));
        self.cookie =
            set.and_then(|it| it.split(';').next()).map(String::from).or(self.cookie.take());
        response
    }

    fn open(&mut self, node: &Node, target: &str) -> Response {
        self.send(&self.request(node, "GET", target))
    }

    /// Asks for `/results`, and must be sent to the waiting room.
    #[track_caller]
    fn wait_at(&mut self, node: &Node) -> Response {
        let response = self.open(node, "/results");
        assert_eq!(response.status_and_detail(), (503, "waiting-room"));
        response
    }
}

fn private(body: &str) -> Reply {
    Reply::ok(body).header("Cache-Control", "private")
}

/// A shield and two proxies, whose origin takes one request at a time.
fn plan(settings: &str) -> Pool {
    let pool = Pool::plan().shield("home").proxies("a b").site(LIMIT);
    let pool = if settings.is_empty() { pool } else { pool.site(settings) }.write();
    pool.origin.on("/results", private("your results"));
    pool
}

/// Keeps the origin busy until the gate opens. `/` is cached before that.
fn fill_origin(pool: &Pool) -> Gate {
    let gate = Gate::closed();
    until("the origin is reached", || pool["a"].get("/").status == 200);
    pool.origin.on("/report", private("a report").held_at(&gate));
    let mut first = pool["a"].connect();
    first.ask("GET /report", &["Cookie: session=first"]);
    until("the origin is full", || pool.origin.count("/report") == 1);
    gate
}

fn full_pool(settings: &str) -> (Pool, Gate) {
    let pool = plan(settings);
    pool.start("home a b");
    let gate = fill_origin(&pool);
    (pool, gate)
}

fn page(response: &Response) -> &str {
    str::from_utf8(&response.body).unwrap()
}

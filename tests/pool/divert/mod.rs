//! Diverting a site to the pool, and its return to direct.
//!
//! - What causes it: [`triggers`] at a shield, an [`access_log`] that is watched, and [`pins`].
//! - What follows: other [`dns_answers`], a [`push`] of hot objects, and a notice ([`notify`], with
//!   mocks of the [`chat_services`]).

mod access_log;
mod chat_services;
mod dns_answers;
mod notify;
mod pins;
mod push;
mod triggers;

use serde_json::Value;

use crate::kit::{Crowd, Pool, Reply, SITE, until_eq};

/// The shield `home`, the DNS node `ns` and the proxies `a` and `b`.
fn shielded(settings: &str) -> Pool {
    Pool::plan().shield("home").dns("ns").proxies("a b").site(settings).start()
}

/// Returns the site's status as the DNS node knows it.
fn site(pool: &Pool) -> Value {
    pool["ns"].status()["sites"][SITE].clone()
}

fn visitors(pool: &Pool, per_second: u32, path: &str) -> Crowd {
    Crowd::arrive(per_second, [pool["home"].request("GET", path)])
}

fn unshareable(reply: Reply) -> Reply {
    reply.header("Cache-Control", "no-store")
}

/// Waits for a diversion, and checks that status and the log give its reason and figure.
#[track_caller]
fn expect_diversion(pool: &Pool, reason: &str, figure: &str) {
    until_eq("the answer", || pool.answer(), "a b");
    let site = site(pool);
    let detail = site["detail"].as_str().unwrap_or_default();
    assert!(site["reason"] == reason && detail.contains(figure), "{site}");
    pool["ns"].until_logged(&format!("{SITE} is diverted ({reason}: {detail})"));
}

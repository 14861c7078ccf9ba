//! What is measured, against whom, and with what target.

use rustls::NamedGroup::{self, X25519, X25519MLKEM768};

use crate::comparison::Role::{Baseline, ShownOnly, Subject};
use crate::comparison::{Candidate, Comparison, Role};
use crate::load::Pattern::{Among, Hit, Miss, Pass};
use crate::load::Visit;
use crate::load::Workload::{self, Get, Query, WaitingPage};
use crate::memory::MemoryCase;
use crate::page::Page;
use crate::program::Program::{self, Gdnsd, Haproxy, Knot, NameServer, Nginx, Shield, Varnish};
use crate::program::Tuning;
use crate::resolver::Site::{Direct, Diverted};
use crate::visitor::Protocol::{Http2, Plain, Tls};

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) plan: Plan,
}

pub(crate) enum Plan {
    Comparison(Comparison),
    Memory(MemoryCase),
    Sites,
}

const KB: usize = 1000;

const PROXY: Candidate = candidate("Floodway", Program::Proxy { cache: 64 << 20 }, Subject);
const SHIELD: Candidate = candidate("Floodway as a shield", Shield, Subject);
const HAPROXY: Candidate = candidate("HAProxy", Haproxy, Baseline);
const VARNISH: Candidate = candidate("Varnish", Varnish, Baseline);

const CADDY: Candidate = candidate("Caddy", Program::Caddy, Baseline);

const FIRST_VISITS: &[Candidate] = &[
    PROXY,
    Candidate {
        own_workload: Some(visit(Page::TenObjects, X25519MLKEM768, false)),
        ..candidate("Floodway, post-quantum", PROXY.program, ShownOnly)
    },
    nginx(Tuning::Large),
    HAPROXY,
    CADDY,
];
const REAL_VISITS: &[Candidate] = &[
    PROXY,
    Candidate { own_workload: Some(visit(Page::Real, X25519MLKEM768, false)), ..FIRST_VISITS[1] },
    nginx(Tuning::Large),
    HAPROXY,
    CADDY,
];
/// Caddy cannot share its ticket keys without a plugin.
const RETURNING_VISITS: &[Candidate] =
    &[candidate("Floodway", Program::OneOfTwo, Subject), nginx(Tuning::Large), HAPROXY];
const SMALL_HITS: &[Candidate] = &[PROXY, SHIELD, nginx(Tuning::Small), HAPROXY, VARNISH];
const LARGE_HITS: &[Candidate] = &[PROXY, nginx(Tuning::Large), HAPROXY, VARNISH];
const SMALL_TLS: &[Candidate] = &[PROXY, nginx(Tuning::Small), HAPROXY, CADDY];
const LARGE_TLS: &[Candidate] = &[PROXY, nginx(Tuning::Large), HAPROXY, CADDY];
const MISSES: &[Candidate] = &[PROXY, nginx(Tuning::Misses)];
const NAME_SERVERS: &[Candidate] = &[
    candidate("Floodway", NameServer, Subject),
    candidate("gdnsd", Gdnsd, Baseline),
    candidate("Knot", Knot, ShownOnly),
];

const MANY_AND_FEW: &[Candidate] = &[
    candidate("Floodway", Program::LargeCache, Subject),
    Candidate {
        own_workload: Some(Get(Plain, Among(100_000))),
        ..candidate("Floodway among 100,000", Program::LargeCache, Baseline)
    },
];

const ROOM_AND_HIT: &[Candidate] = &[
    candidate("Floodway", Program::WaitingRoom, Subject),
    Candidate {
        own_workload: Some(Get(Plain, Hit(KB))),
        ..candidate("Floodway's 1 KB hit", PROXY.program, Baseline)
    },
];
const TWO_THREADS_AND_ONE: &[Candidate] = &[
    candidate("Floodway", Program::Threads(2), Subject),
    candidate("Floodway with one thread", Program::Threads(1), Baseline),
];

pub(crate) const CASES: &[Case] = &[
    cpu("first-visit", "First visit", visit(Page::TenObjects, X25519, false), FIRST_VISITS, 0.6),
    cpu(
        "return-visit",
        "Returning visit, at another proxy",
        visit(Page::TenObjects, X25519, true),
        RETURNING_VISITS,
        0.6,
    ),
    cpu(
        "real-page",
        "First visit to a real page",
        visit(Page::Real, X25519, false),
        REAL_VISITS,
        0.6,
    ),
    cpu("hit-1k", "1 KB hit", Get(Plain, Hit(KB)), SMALL_HITS, 0.8),
    cpu("hit-100k", "100 KB hit", Get(Plain, Hit(100 * KB)), LARGE_HITS, 0.9),
    both_cores("both-100k", "100 KB hit, both cores", Get(Plain, Hit(100 * KB))),
    both_cores("both-1m", "1 MB hit, both cores", Get(Plain, Hit(1000 * KB))),
    cpu("tls-1k", "1 KB hit, TLS, HTTP/1.1", Get(Tls, Hit(KB)), SMALL_TLS, 0.9),
    cpu("tls-100k", "100 KB hit, TLS, HTTP/1.1", Get(Tls, Hit(100 * KB)), LARGE_TLS, 0.9),
    cpu("h2-1k", "1 KB hit, TLS, HTTP/2", Get(Http2(1), Hit(KB)), SMALL_TLS, 0.9),
    cpu("h2-1k-10", "1 KB hit, TLS, HTTP/2, ten at once", Get(Http2(10), Hit(KB)), SMALL_TLS, 0.9),
    cpu("h2-100k", "100 KB hit, TLS, HTTP/2", Get(Http2(1), Hit(100 * KB)), LARGE_TLS, 0.9),
    cpu("miss", "1 KB miss", Get(Plain, Miss(KB)), MISSES, 1.0),
    cpu("pass", "1 KB pass-through", Get(Plain, Pass(KB)), MISSES, 1.1),
    cpu("waiting", "Waiting page", WaitingPage, ROOM_AND_HIT, 1.5),
    cpu("dns-direct", "DNS query, direct", Query(Direct), NAME_SERVERS, 1.0),
    cpu("dns-diverted", "DNS query, diverted", Query(Diverted), NAME_SERVERS, 1.0),
    cpu("growth", "Hit among 1,000,000 objects", Get(Plain, Among(1_000_000)), MANY_AND_FEW, 1.3),
    cpu("threads", "1 KB hit, two threads", Get(Plain, Hit(KB)), TWO_THREADS_AND_ONE, 1.15),
    Case { name: "sites", plan: Plan::Sites },
    Case { name: "idle", plan: Plan::Memory(MemoryCase::Idle) },
    Case { name: "churn-mixed", plan: Plan::Memory(MemoryCase::MixedChurn) },
    Case { name: "churn-small", plan: Plan::Memory(MemoryCase::SmallChurn) },
    Case { name: "churn-popular", plan: Plan::Memory(MemoryCase::PopularChurn) },
];

const fn candidate(name: &'static str, program: Program, role: Role) -> Candidate {
    Candidate { name, program, role, own_workload: None }
}

const fn visit(page: Page, key_exchange: NamedGroup, is_returning: bool) -> Workload {
    Workload::Visit(Visit { page, key_exchange, is_returning })
}

const fn nginx(tuning: Tuning) -> Candidate {
    candidate("nginx", Nginx(tuning), Baseline)
}

/// Returns a case that compares CPU time.
const fn cpu(
    name: &'static str,
    title: &'static str,
    workload: Workload,
    candidates: &'static [Candidate],
    target: f64,
) -> Case {
    let comparison = Comparison { title, workload, candidates, target, counts_both_cores: false };
    Case { name, plan: Plan::Comparison(comparison) }
}

/// Returns a case of large hits in which the load tool's CPU time counts too.
const fn both_cores(name: &'static str, title: &'static str, workload: Workload) -> Case {
    let comparison = Comparison {
        title,
        workload,
        candidates: LARGE_HITS,
        target: 0.9,
        counts_both_cores: true,
    };
    Case { name, plan: Plan::Comparison(comparison) }
}

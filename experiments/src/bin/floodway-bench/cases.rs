//! What is measured, against whom, and with what target.

use crate::comparison::Role::{Baseline, ShownOnly, Subject};
use crate::comparison::{Candidate, Comparison, Role};
use crate::load::Pattern::{Among, Hit, Miss, Pass};
use crate::load::Workload::{self, Get, Query};
use crate::memory::MemoryCase;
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
}

const KB: usize = 1000;

const PROXY: Candidate = candidate("Floodway", Program::Proxy { cache: 64 << 20 }, Subject);
const SHIELD: Candidate = candidate("Floodway as a shield", Shield, Subject);
const HAPROXY: Candidate = candidate("HAProxy", Haproxy, Baseline);
const VARNISH: Candidate = candidate("Varnish", Varnish, Baseline);

const SMALL_HITS: &[Candidate] = &[PROXY, SHIELD, nginx(Tuning::Small), HAPROXY, VARNISH];
const LARGE_HITS: &[Candidate] = &[PROXY, nginx(Tuning::Large), HAPROXY, VARNISH];
const SMALL_TLS: &[Candidate] = &[PROXY, nginx(Tuning::Small)];
const LARGE_TLS: &[Candidate] = &[PROXY, nginx(Tuning::Large)];
const MISSES: &[Candidate] = &[PROXY, nginx(Tuning::Misses)];
const NAME_SERVERS: &[Candidate] = &[
    candidate("Floodway", NameServer, Subject),
    candidate("gdnsd", Gdnsd, Baseline),
    candidate("Knot", Knot, ShownOnly),
];

const LARGE_CACHE: Program = Program::Proxy { cache: 8 << 30 };
const MANY_AND_FEW: &[Candidate] = &[
    candidate("Floodway", LARGE_CACHE, Subject),
    Candidate {
        own_workload: Some(Get(Plain, Among(100_000))),
        ..candidate("Floodway among 100,000", LARGE_CACHE, Baseline)
    },
];

pub(crate) const CASES: &[Case] = &[
    cpu("hit-1k", "1 KB hit", Get(Plain, Hit(KB)), SMALL_HITS, 0.7),
    cpu("hit-100k", "100 KB hit", Get(Plain, Hit(100 * KB)), LARGE_HITS, 0.85),
    cpu("hit-1m", "1 MB hit", Get(Plain, Hit(1000 * KB)), LARGE_HITS, 0.85),
    cpu("tls-1k", "1 KB hit, TLS, HTTP/1.1", Get(Tls, Hit(KB)), SMALL_TLS, 0.9),
    cpu("tls-100k", "100 KB hit, TLS, HTTP/1.1", Get(Tls, Hit(100 * KB)), LARGE_TLS, 0.9),
    cpu("h2-1k", "1 KB hit, TLS, HTTP/2", Get(Http2(1), Hit(KB)), SMALL_TLS, 0.9),
    cpu("h2-1k-10", "1 KB hit, TLS, HTTP/2, ten at once", Get(Http2(10), Hit(KB)), SMALL_TLS, 0.9),
    cpu("h2-100k", "100 KB hit, TLS, HTTP/2", Get(Http2(1), Hit(100 * KB)), LARGE_TLS, 0.9),
    cpu("miss", "1 KB miss", Get(Plain, Miss(KB)), MISSES, 1.0),
    cpu("pass", "1 KB pass-through", Get(Plain, Pass(KB)), MISSES, 1.0),
    cpu("dns-direct", "DNS query, direct", Query(Direct), NAME_SERVERS, 1.0),
    cpu("dns-diverted", "DNS query, diverted", Query(Diverted), NAME_SERVERS, 1.0),
    cpu("growth", "Hit among 1,000,000 objects", Get(Plain, Among(1_000_000)), MANY_AND_FEW, 1.3),
    Case { name: "idle", plan: Plan::Memory(MemoryCase::Idle) },
    Case { name: "churn-mixed", plan: Plan::Memory(MemoryCase::MixedChurn) },
    Case { name: "churn-small", plan: Plan::Memory(MemoryCase::SmallChurn) },
    Case { name: "churn-popular", plan: Plan::Memory(MemoryCase::PopularChurn) },
];

const fn candidate(name: &'static str, program: Program, role: Role) -> Candidate {
    Candidate { name, program, role, own_workload: None }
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
    Case { name, plan: Plan::Comparison(Comparison { title, workload, candidates, target }) }
}

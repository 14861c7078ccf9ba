//! An origin that orders a certificate of its own, by HTTP-01.

use crate::kit::{Authority, Pool, Reply, SITE};

const TOKEN: &str = "/.well-known/acme-challenge/LoqXcYV8q5ON-bJQx_mR7";

#[test]
fn its_challenges_are_neither_kept_nor_sent_to_https() {
    let plan = Pool::plan().shield("home").proxies("a");
    let plan = plan.site("tls: {cert: site.crt, key: site.key, redirect: true}");
    let pool = plan.site("cache: {rules: [{path: '*', ttl: 1h}]}").write();
    Authority::new().certify(&pool, SITE, "site");
    pool.start("home a");

    for answer in ["too early", "the proof"] {
        pool.origin.on(TOKEN, Reply::fresh(answer));
        for node in pool.each("a home") {
            let response = node.get(TOKEN);
            assert_eq!(
                (response.text(), response.status_and_detail().1),
                (answer, "acme-challenge")
            );
        }
    }
    assert_eq!(pool.origin.count(TOKEN), 4);
    assert_eq!(pool["a"].get("/.well-known/acme-challenge/../../admin").status, 301);
}

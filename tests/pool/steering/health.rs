//! DNS lists only the proxies that can really serve.

use crate::kit::{Authority, HTTP_PORT, HTTPS_PORT, Pool, SITE, until, until_eq};

/// `a` runs from the pool file, and `b` from one in which `old` has become `new`.
#[track_caller]
fn expect_left_out(pool: &Pool, old: &str, new: &str, why: &str) {
    pool.write_variant("b.yaml", old, new);
    pool["b"].start_from("b.yaml");
    pool["b"].until_logged(why);
    until("status says why", || pool.run("status").out.contains(&format!("{SITE}: {why}")));
    until_eq("the answer", || pool.answer(), "a");
    pool.kill("b");
}

fn secure_pool(authority: &Authority) -> Pool {
    let plan = Pool::plan().dns("ns").proxies("a b");
    let pool = plan.site("tls: {cert: site.crt, key: site.key}").write();
    authority.certify(&pool, SITE, "site");
    pool.start("ns a");
    pool
}

#[test]
fn a_proxy_whose_public_port_is_shut_is_left_out_until_it_is_open() {
    let pool = secure_pool(&Authority::new());
    for (key, port, name) in [("http", HTTP_PORT, "HTTP"), ("https", HTTPS_PORT, "HTTPS")] {
        let [old, new] = [port, port + 100].map(|port| format!("{key}: {port}"));
        expect_left_out(
            &pool,
            &old,
            &new,
            &format!("other nodes cannot connect to its {name} port"),
        );
    }
    pool.start("b");
    until_eq("the answer", || pool.answer(), "a b");
}

#[test]
fn a_proxy_whose_certificate_would_be_refused_is_left_out_and_check_says_so() {
    let authority = Authority::new();
    let pool = secure_pool(&authority);
    authority.certify(&pool, "another.test", "misnamed");
    authority.certify_until(&pool, SITE, "expired", 2001);
    for (stem, warning) in [("misnamed", "it is not for www."), ("expired", "it expired at 2001")] {
        let files = format!("{stem}.crt, key: {stem}.key");
        expect_left_out(&pool, "site.crt, key: site.key", &files, "its certificate is out of date");
        assert!(pool.run("check -c b.yaml").err.contains(warning));
    }
}

#[test]
fn check_warns_of_a_key_that_browsers_refuse() {
    let pool = Pool::plan().proxies("a").site("tls: {cert: site.crt, key: site.key}").write();
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let certificate = rcgen::CertificateParams::new([SITE.into()]).unwrap().self_signed(&key);
    std::fs::write(pool.path("site.crt"), certificate.unwrap().pem()).unwrap();
    std::fs::write(pool.path("site.key"), key.serialize_pem()).unwrap();
    let ran = pool.run("check");
    assert!(ran.code == Some(0) && ran.err.contains("Ed25519, which browsers refuse"), "{ran:?}");
}

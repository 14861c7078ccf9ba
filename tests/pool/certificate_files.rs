//! Certificate files that change under a running node.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::kit::{Authority, Browser, Pool, SITE, throughout_eq, until_eq};

fn new_year(year: i32) -> i64 {
    rcgen::date_time_ymd(year, 1, 1).unix_timestamp()
}

/// As certbot does: the link is taken away, and then made again.
fn link(pool: &Pool, file: &str) {
    let live = pool.path(file).with_file_name(format!("live.{}", &file[file.len() - 3..]));
    let _ = fs::remove_file(&live);
    symlink(file, live).expect("the folder is ours");
}

/// The DNS node `ns` and the proxy `a`, with a certificate that ends as `year` begins.
fn serving(authority: &Authority, year: i32) -> Pool {
    let pool = Pool::plan().dns("ns").proxies("a");
    let pool = pool.site("direct: 127.0.0.1, tls: {cert: live.crt, key: live.key}").write();
    authority.certify_until(&pool, SITE, "1", year);
    ["1.crt", "1.key"].into_iter().for_each(|file| link(&pool, file));
    pool.start("ns a");
    pool
}

#[test]
fn a_renewal_is_swapped_in_under_open_connections() {
    let (old, new) = (Authority::new(), Authority::new());
    let pool = serving(&old, 3001);
    let early = Browser::connect(&pool["a"], &old, SITE);
    assert_eq!(
        [pool["a"].certificate_expiry(), pool["ns"].certificate_expiry()],
        [new_year(3001), 0]
    );

    new.certify_until(&pool, SITE, "2", 3002);
    ["2.crt", "2.key"].into_iter().for_each(|file| link(&pool, file));
    until_eq("the expiry", || pool["a"].certificate_expiry(), new_year(3002));
    for visitor in [early, Browser::connect(&pool["a"], &new, SITE)] {
        assert_eq!(visitor.get("/", &[]).text(), "the front page");
    }
}

#[test]
fn a_proxy_whose_certificate_had_expired_returns_to_dns_with_the_next() {
    let authority = Authority::new();
    let pool = serving(&authority, 2001);
    pool["a"].until_logged("DNS leaves this node out");
    authority.certify(&pool, SITE, "1");
    until_eq("the answer", || pool.answer(), "a");
}

#[test]
fn files_that_are_worse_change_nothing_and_are_logged_once() {
    let authority = Authority::new();
    let pool = serving(&authority, 3001);
    authority.certify_until(&pool, SITE, "2", 3002);
    authority.certify_until(&pool, SITE, "expired", 2001);
    let whole = fs::read(pool.path("2.crt")).unwrap();
    fs::write(pool.path("half.crt"), &whole[..whole.len() / 2]).unwrap();

    let cases = [
        (["expired.crt", "expired.key"], "the new one expired at 2001"),
        (["half.crt", "2.key"], "live.crt: it holds a damaged certificate"),
        (["2.crt", "1.key"], "live.key: its key does not belong"),
    ];
    for (files, why) in cases {
        files.into_iter().for_each(|file| link(&pool, file));
        pool["a"].until_logged(why);
    }
    let warnings = || cases.map(|(_, why)| pool["a"].times_logged(why));
    throughout_eq(3, "the warnings", warnings, [1; 3]);
    assert_eq!(pool["a"].certificate_expiry(), new_year(3001));
    assert!(authority.connect(&pool["a"], SITE).is_ok());

    link(&pool, "2.key");
    until_eq("the expiry", || pool["a"].certificate_expiry(), new_year(3002));
}

#[test]
fn a_reload_takes_no_certificate_that_is_worse_than_the_one_in_use() {
    let authority = Authority::new();
    let pool = serving(&authority, 3001);
    authority.certify_until(&pool, SITE, "expired", 2001);
    authority.certify_until(&pool, "other.test", "other", 3002);

    for (done, (old, new)) in
        [("live.", "expired."), ("expired.", "other.")].into_iter().enumerate()
    {
        pool.edit(&format!("{old}crt, key: {old}key"), &format!("{new}crt, key: {new}key"));
        pool["a"].signal(Signal::HUP);
        until_eq("reloads", || pool["a"].times_logged("reloaded "), done + 1);
        assert!(authority.connect(&pool["a"], SITE).is_ok(), "{new}crt");
    }
    pool["a"].until_logged("the new one is for other names");
}

//! `floodway publish --watch`.

use std::fs::{self, File};
use std::io::Write;

use super::lay_out;
use crate::kit::{Pool, SITE, until, until_eq};

#[test]
fn an_upload_is_published_once_it_is_over_and_not_while_it_only_pauses() {
    let pool = Pool::plan().only_published().proxies("a").start();
    lay_out(&pool, &[("index.html", "one")]);
    let _watch = pool.run_behind(&format!("publish {SITE} site --watch --settle 0.3"), "watch.log");
    let said = |words: &str| fs::read_to_string(pool.path("watch.log")).unwrap().contains(words);
    until_eq("the page", || pool["a"].get("/").body, b"one");

    // As SFTP and FTP do it.
    let mut page = File::create(pool.path("site/index.html")).unwrap();
    page.write_all(b"t").unwrap();
    until("it waits", || said("index.html\"."));
    assert_eq!(pool["a"].get("/").text(), "one");
    page.write_all(b"wo").unwrap();
    drop(page);
    until_eq("the page", || pool["a"].get("/").body, b"two");

    // As rsync does it.
    fs::write(pool.path("site/.app.js.Xa3kQ9"), "script").unwrap();
    fs::write(pool.path("site/index.html"), "three").unwrap();
    until("it waits", || said("Xa3kQ9\"."));
    assert_eq!(pool["a"].get("/").text(), "two");
    fs::rename(pool.path("site/.app.js.Xa3kQ9"), pool.path("site/app.js")).unwrap();
    until_eq("the page", || pool["a"].get("/").body, b"three");
    assert_eq!(pool["a"].get("/app.js").text(), "script");

    fs::remove_dir_all(pool.path("site")).unwrap();
    until("it complains", || said("error: cannot read site"));
    lay_out(&pool, &[("index.html", "four")]);
    until_eq("the page", || pool["a"].get("/").body, b"four");
}

//! What must hold for every application.

use std::time::Instant;

use crate::browser::Browser;
use crate::common::wait::until;
use crate::crowd::Crowd;
use crate::site::Site;
use crate::visitor::Visitor;

/// Checks that the whole crowd gets its page, and that at most 1% of it reaches the web server.
#[track_caller]
pub(crate) fn is_absorbed(name: &str, crowd: &Crowd, status: u16, text: &str) {
    let reached = || crowd.site.origin_statuses(crowd.path).len();
    let (before, start) = (reached(), Instant::now());
    let answers = crowd.run();
    let (reached, count) = (reached() - before, answers.count);
    println!("{name}: {reached} of {count} reached the application, in {:.1?}", start.elapsed());
    answers.assert_all(status, text);
    assert!(reached > 0, "{name}: the page was cached already, or the log misses it");
    assert!(reached * 100 <= count, "{name}: {reached} of {count} reached the application");
}

/// Checks that visitors with a consent cookie read `path`, before and after the pool has found
/// that the application is dead.
#[track_caller]
pub(crate) fn is_still_read(site: &Site, path: &str, text: &str) {
    let crowd = Crowd::new(site, path).with_consent_cookie();
    let has_failed = || site.origin_statuses(path).iter().any(|&status| status >= 500);
    crowd.during(|| until("a renewal has failed", has_failed)).assert_all(200, text);
    crowd.run().assert_all(200, text);
}

/// Checks that every proxy shows what `save` changes. The copy of `path` must live long, so that
/// only a purge can end it. The application notes each purge in `purges.log` before it sends it.
#[track_caller]
pub(crate) fn is_corrected(site: &Site, path: &str, correction: &str, save: impl FnOnce()) {
    let shows = |proxy| Visitor::at(site, proxy).get(path).text().contains(correction);
    assert!(!site.proxies.iter().any(shows));
    site.home.write("purges.log", "");
    save();
    let covers_path = |purged: &str| purged.contains(path) || purged == "/.*";
    until("the application purges the page", || site.read("purges.log").lines().any(covers_path));
    let purged = Instant::now();
    until("every proxy shows the correction", || site.proxies.iter().all(shows));
    println!("{path}: every proxy showed the correction {:.2?} after the purge", purged.elapsed());
}

/// Checks that `owner` sees `secret` at `path` and nobody else does, whoever asks first.
#[track_caller]
pub(crate) fn is_private(site: &Site, owner: &mut Browser, path: &str, secret: &str) {
    for _ in 0..2 {
        owner.open(path);
        owner.assert_shows(secret);
        for node in site.proxies.iter().chain([&site.home]) {
            let with_consent = Visitor::at(site, node).cookie("town_banner", "agreed");
            for mut stranger in [Visitor::at(site, node), with_consent] {
                let page = stranger.get(path);
                assert!(page.status < 500, "{path} at {}: {}", node.name, page.head());
                assert!(!page.text().contains(secret), "{path} at {}: {}", node.name, page.head());
            }
        }
    }
}

/// A file that takes many packets, and stays under nginx's limit of 1 MB.
pub(crate) fn upload() -> String {
    (0..20_000).map(|number| format!("Shelter {number} is open.\n")).collect()
}

/// Checks that every proxy serves the [`upload`] at `url`, which the application has made.
#[track_caller]
pub(crate) fn is_uploaded(site: &Site, url: &str) {
    let path = url.strip_prefix(&site.scheme.url(""));
    let path = path.unwrap_or_else(|| panic!("{url} has another scheme or host than the site"));
    for proxy in &site.proxies {
        let page = Visitor::at(site, proxy).get(path);
        assert!(page.text() == upload(), "{url}: {}", page.head());
    }
}

//! With `mirror`, a town's whole site is still there when its server is gone and every proxy has
//! crashed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::thread;
use std::time::Instant;

use super::install;
use crate::browser::Browser;
use crate::common::namespaces::Host;
use crate::common::pool::{self, SITE};
use crate::common::wait::until;
use crate::mirror::{await_crawl_since, mirror_status};
use crate::php;
use crate::recording::Recording;
use crate::site::Site;
use crate::visitor::Visitor;

/// The path and the text of each post that an anonymous visitor could never read.
const NEVER_PUBLIC: [(&str, &str); 3] = [
    ("/?p=200", "The dam may break."),
    ("/private/", "The mayor has left."),
    ("/protected/", "The key is under the mat."),
];
const WITHDRAWN: [(&str, &str); 2] = [
    ("/rumour/", "The school has collapsed."),
    ("/volunteers/", "The volunteers live at these addresses."),
];
const LAST_EDIT: &str = "The ferry leaves at noon.";

type Pages = BTreeMap<String, Recording>;

#[test]
fn every_public_page_outlives_wordpress_its_shield_and_a_crash_of_every_proxy() {
    if !install::is_possible() {
        return;
    }
    let (mut site, began) = (install::start_town(&["mirror: true"]), Instant::now());
    let step = |what| println!("{:>5.1} s  {what}", began.elapsed().as_secs_f64());
    site.open_way_round_the_pool();
    await_crawl_since(&site, began);
    step("the site is mirrored");

    let once_public = public_paths(&site);
    let withdrawn = withdraw_two_posts(&site);
    let mut direct = Browser::round_the_pool(&site);
    let mut pages = record_public_pages(&site, &mut direct);
    is_a_whole_town_site(&pages);
    step("the site is recorded");
    await_crawl_since(&site, withdrawn);
    step("the site is mirrored again");

    pages.insert("/consent/".into(), edit_a_post(&site, &mut direct, "consent"));
    drop(direct);
    let urls = await_crawl_since(&site, withdrawn);
    status_is_true(&site, urls, &pages);
    for proxy in &site.proxies {
        assert_eq!(pool::metric(proxy, "floodway_http_responses_total"), 0.0, "a proxy is warm");
    }

    let lost = Instant::now();
    site.lose_home_and_crash_the_proxies();
    step("only the restarted proxies are left");
    thread::scope(|scope| {
        for proxy in &site.proxies {
            scope.spawn(|| serves_all_of(&site, proxy, &pages));
            scope.spawn(|| serves_no_secret(&site, proxy, &once_public, &pages));
        }
    });
    step("each has served every page");
    the_operator_learns_of_the_outage(&site, urls, withdrawn..lost);
}

/// Every archive that showed them changes too. The plugin does not purge all of those, so the
/// operator does. Returns when that was.
fn withdraw_two_posts(site: &Site) -> Instant {
    for (_, text) in WITHDRAWN {
        await_on_disk(site, text);
    }
    php::run(&site.home, "edit.php trash rumour");
    php::run(&site.home, "edit.php make-private volunteers");
    site.home.run(&format!("floodway purge --soft --site {SITE}"));
    Instant::now()
}

/// Only the plugin's purge tells the pool of this edit. It is past the excerpt that archives show.
fn edit_a_post(site: &Site, direct: &mut Browser, name: &str) -> Recording {
    install::add_plugin(site, "purge");
    php::run(&site.home, &format!("edit.php append {name} {LAST_EDIT}"));
    let edited = Instant::now();
    let page = Recording::of(direct, &format!("/{name}/"));
    assert!(page.text.contains(LAST_EDIT), "{}", page.text);
    await_on_disk(site, LAST_EDIT);
    println!("the edit was on every proxy's disk after {:.1?}", edited.elapsed());
    page
}

/// To ask a proxy for the page would put it in the cache, whatever the mirror does.
#[track_caller]
fn await_on_disk(site: &Site, text: &str) {
    let has_it = |proxy: &Host| {
        let mut grep = proxy.command("grep --recursive --quiet --no-messages --fixed-strings");
        grep.args([text, "state"]).status().unwrap().success()
    };
    until(&format!("every proxy has stored {text:?}"), || site.proxies.iter().all(has_it));
}

/// As WordPress's database has them, whatever links to them.
fn public_paths(site: &Site) -> Vec<String> {
    php::run(&site.home, "public-pages.php");
    site.read("public-pages.txt").lines().map(String::from).collect()
}

fn record_public_pages(site: &Site, direct: &mut Browser) -> Pages {
    public_paths(site).iter().map(|path| (path.clone(), Recording::of(direct, path))).collect()
}

fn files(pages: &Pages) -> BTreeSet<&String> {
    pages.values().flat_map(|page| page.files.keys()).collect()
}

/// A recording that lacked any of this would make the comparison prove less than it seems to.
fn is_a_whole_town_site(pages: &Pages) {
    for (path, page) in pages {
        assert!(page.files.values().all(|(status, _)| *status == 200), "{path}: {page:#?}");
    }
    let archives = "/page/3/ /category/roads/page/2/ /tag/storm/ /author/clerk/page/2/ /2024/03/";
    for path in archives.split(' ').chain(["/protected/", "/sandbags/"]) {
        assert!(pages.contains_key(path), "no {path} in {:#?}", pages.keys());
    }
    let files = files(pages);
    for part in [".css", ".js", ".woff2", "map-300x188.jpg", "map-1536x960.jpg", "plan.pdf"] {
        assert!(files.iter().any(|url| url.contains(part)), "no {part} in {files:#?}");
    }
    let mut others = pages.iter().filter(|(path, _)| *path != "/sandbags/");
    let is_linked = others.any(|(_, page)| page.links.iter().any(|it| it.contains("sandbags")));
    assert!(!is_linked, "only the sitemap is to list /sandbags/");
    println!("{} pages, and {} other files", pages.len(), files.len() - pages.len());
}

fn serves_all_of(site: &Site, proxy: &Host, pages: &Pages) {
    let mut browser = Browser::at(site, proxy);
    for (path, before) in pages {
        Recording::of(&mut browser, path)
            .assert_equals(before, &format!("{path} at {}", proxy.name));
    }
}

fn serves_no_secret(site: &Site, proxy: &Host, once_public: &[String], pages: &Pages) {
    let secrets = || NEVER_PUBLIC.into_iter().chain(WITHDRAWN);
    let mut visitor = Visitor::at(site, proxy);
    for path in secrets().map(|(path, _)| path).chain(once_public.iter().map(String::as_str)) {
        let page = visitor.get(path);
        assert_eq!(page.status == 200, pages.contains_key(path), "{path}: {}", page.head());
        let shown = secrets().find(|(_, secret)| page.text().contains(secret));
        assert_eq!(shown, None, "{path} at {}", proxy.name);
    }
}

fn status_is_true(site: &Site, urls: usize, pages: &Pages) {
    let mirror = mirror_status(&site.home);
    assert!(urls >= files(pages).len(), "{mirror:#}");
    let status = one_line(&site.home.run("floodway status"));
    for part in [&format!("has {urls} URLs in "), "on home, lisbon, quito. It was read "] {
        assert!(status.contains(part), "{status}");
    }
    assert!(!status.contains("cannot be renewed"), "{status}");
    for left_out in mirror["left_out"].as_array().unwrap() {
        let example = left_out["example"].as_str().unwrap().to_owned();
        assert!(!files(pages).contains(&example), "{left_out}");
    }
}

/// Both commands must still count the whole mirror, and say that visitors get it and that it no
/// longer follows the site. The last crawl ended within `crawled`.
fn the_operator_learns_of_the_outage(site: &Site, urls: usize, crawled: Range<Instant>) {
    let (proxy, least) = (&site.proxies[0], crawled.end.elapsed().as_secs());
    let age = mirror_status(proxy)["age_seconds"].as_u64().unwrap();
    assert!((least..=crawled.start.elapsed().as_secs()).contains(&age), "it is {age} s old");

    let status = || proxy.command("floodway status").output().unwrap().stdout;
    let status = || one_line(&String::from_utf8(status()).unwrap());
    until("the status has the concern", || status().contains("cannot be renewed"));
    for report in [status(), one_line(&pool::doctor(proxy))] {
        let size = format!("The mirror of {SITE} has {urls} URLs in ");
        for part in [&size, "on lisbon, quito.", "cannot be renewed", "Visitors get its pages"] {
            assert!(report.contains(part), "no {part:?} in: {report}");
        }
    }
}

fn one_line(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

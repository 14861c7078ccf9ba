//! Chromium saves files and seeks in a film, at a proxy that is handing its work over.

use serde_json::Value;

use super::MIB;
use super::browser::Browser;
use super::origin::Server;
use super::site::{self, Scheme, Site};
use crate::common::wait::until;

/// Well over the queue length from which a proxy is heavy.
const CROWD: usize = 8;

const UPLINK: &str = "uplink: 80Mbit/s";

/// Adds a picture that is large enough to be handed over.
fn add_picture(site: &Site, name: &str) {
    let noise = "testsrc=size=400x300,noise=alls=60";
    site.origin.host.run(&format!("ffmpeg -v error -f lavfi -i {noise} -frames 1 {name}"));
}

/// Gives lisbon copies of `files`, since nothing else is handed over. Then fills its uplink, for as
/// long as the site runs, with downloads that cannot move.
fn make_busy(site: &mut Site, files: &[&str]) {
    add_picture(site, "thumbnail.png");
    site.origin.add_file("crowd.zip", 4 * MIB);
    for name in files.iter().chain(&["thumbnail.png", "crowd.zip"]) {
        site.fetch(&site.lisbon, name);
    }
    // curl counts through the fragments, and sends none of them.
    let again_and_again = site.url("crowd.zip#[1-100]");
    for _ in 0..CROWD {
        let curl = "curl -sS --fail-early --insecure -H Origin:http://elsewhere.test -o /dev/null";
        site.lisbon.visitors.start(&format!("{curl} {again_and_again}"));
    }
}

/// Loads pictures until one more has been handed over.
#[track_caller]
fn assert_hands_over(site: &Site, browser: &mut Browser) {
    let taken = || site.quito.count(200, "thumbnail.png");
    let before = taken();
    until("a picture is handed over", || {
        // The browser takes each for a new picture, and the pool does not.
        browser.show(&format!("<img src='thumbnail.png?utm_id={}'>", rand::random::<u64>()));
        until("the picture has loaded", || browser.eval("document.images[0].complete") == true);
        assert_eq!(browser.eval("document.images[0].naturalWidth"), 400);
        taken() > before
    });
}

fn save_files(scheme: Scheme) {
    let mut site = Site::start_with(Server::Nginx, scheme, UPLINK);
    // After a redirect, Chromium shows a picture in place of the page, and misnames an archive.
    add_picture(&site, "1.png");
    site.origin.add_file("2.zip", MIB);
    site.origin.add_file("3.zip", MIB);
    let links = [
        ("1.png", "poster.png", ""),
        ("2.zip", "release.zip", ""),
        ("3.zip", "unreferred.zip", "referrerpolicy=no-referrer"),
    ];
    let mut browser = Browser::open(&[], &site.lisbon.visitors, &site.url(""));
    make_busy(&mut site, &links.map(|(file, ..)| file));

    for (file, name, more) in links {
        assert_hands_over(&site, &mut browser);
        let copy = browser.download(&format!("href={file} download={name} {more}"), name);
        site.origin.assert_is_copy(file, &copy);
        site.origin.assert_sent_once(file);
    }
    assert_hands_over(&site, &mut browser);
}

#[test]
fn a_download_link_saves_its_file_under_its_name_over_http() {
    if site::is_possible(&["chromium", "ffmpeg"]) {
        save_files(Scheme::Http);
    }
}

#[test]
fn a_download_link_saves_its_file_under_its_name_over_https() {
    if site::is_possible(&["chromium", "ffmpeg"]) {
        save_files(Scheme::Https);
    }
}

/// The frame that the film shows, once it has one. A page cannot read a frame from another host.
const FRAME: &str = "if (film.seeking || film.readyState < 2) null; else {
    const canvas = Object.assign(document.createElement('canvas'), {width: 160, height: 120});
    canvas.getContext('2d').drawImage(film, 0, 0);
    canvas.toDataURL();
}";

/// Opens a film, seeks forwards and back, and returns the frames that it showed.
fn seek(browser: &mut Browser, name: &str) -> [Value; 3] {
    browser.show(&format!("<video id=film src={name}></video>"));
    let mut shown = Value::Null;
    let mut next_frame = |browser: &mut Browser| {
        let last = shown.take();
        until("the film shows another frame", || {
            assert_eq!(browser.eval("film.error?.message"), Value::Null);
            shown = browser.eval(FRAME);
            assert_ne!(shown, "DOMException", "the film came from another host");
            !shown.is_null() && shown != last
        });
        shown.clone()
    };
    next_frame(browser);
    [90, 45, 0].map(|second| {
        browser.eval(&format!("film.currentTime = {second}"));
        next_frame(browser)
    })
}

#[test]
fn chromium_seeks_in_a_film() {
    if !site::is_possible(&["chromium", "ffmpeg"]) {
        return;
    }
    let mut site = Site::start_with(Server::Nginx, Scheme::Https, UPLINK);
    site.origin.add_film(100, "-movflags faststart film.mp4");
    site.origin.host.run("ln film.mp4 original.mp4");
    let at_the_origin = format!("http://{}/", site.origin.host.address);
    let wanted =
        seek(&mut Browser::open(&[], &site.quito.visitors, &at_the_origin), "original.mp4");

    let mut browser = Browser::open(&[], &site.lisbon.visitors, &site.url(""));
    make_busy(&mut site, &["film.mp4"]);
    assert_hands_over(&site, &mut browser);
    assert!(seek(&mut browser, "film.mp4") == wanted, "the film showed other frames");
    assert_hands_over(&site, &mut browser);
    until("the proxy has logged a seek", || site.lisbon.count(206, "film.mp4") > 1);
    site.origin.assert_sent_once("film.mp4");
}

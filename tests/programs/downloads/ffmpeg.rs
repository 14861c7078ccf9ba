//! ffmpeg seeks in a film and plays HLS, and sees what it sees in the origin's own files.

use std::fs;

use super::origin::Server;
use super::site::{self, Proxy, Site, run_together};
use crate::common::pool::SITE;

const FFMPEG: &str = "timeout 120 ffmpeg -v error -xerror";

/// Apple's players send this field with every request.
const PLAYBACK: &str = "-headers X-Playback-Session-Id:0A1B2C3D-0000-4000-8000-00000000000";

#[test]
fn a_seek_into_a_cold_film_does_not_fetch_what_lies_before_it() {
    if !site::is_possible(&["ffmpeg"]) {
        return;
    }
    let site = Site::start(Server::Nginx);
    // Its index is at the end, so a player seeks even to begin.
    site.origin.add_film(300, "film.mp4");
    let watch = |from, film: &str| format!("{FFMPEG} -ss {from} -i {film} -t 3 -f framemd5 -");
    let assert_plays = |proxy: &Proxy, from: u32| {
        let frames = proxy.visitors.run(&watch(from, &site.url("film.mp4")));
        assert_eq!(frames.lines().filter(|line| !line.starts_with('#')).count(), 30);
        assert_eq!(frames, site.origin.host.run(&watch(from, "film.mp4")));
    };

    assert_plays(&site.lisbon, 270);
    site.origin.assert_sent_at_most(0.4, "film.mp4");

    assert_plays(&site.quito, 270);
    assert_plays(&site.quito, 130);
    for proxy in site.proxies() {
        site.fetch(proxy, "film.mp4");
    }
    site.origin.assert_sent_once("film.mp4");
}

/// Three players at each proxy play a whole stream, which ffmpeg has packed with `options`.
fn play_hls(options: &str) {
    let site = Site::start(Server::Nginx);
    site.origin.add_film(120, &format!("-hls_time 6 -hls_playlist_type vod {options} film.m3u8"));
    let play = |input: &str| format!("{FFMPEG} {input} -c copy -f framemd5 -");
    let players = site.proxies().into_iter().cycle().zip(0..6).map(|(proxy, number)| {
        proxy.visitors.command(&play(&format!("{PLAYBACK}{number} -i http://{SITE}/film.m3u8")))
    });
    let wanted = site.origin.host.run(&play("-i film.m3u8"));
    assert_eq!(wanted.lines().filter(|line| !line.starts_with('#')).count(), 1200);
    for packets in run_together(players) {
        assert!(packets == wanted, "a player got other packets:\n{packets}");
    }

    let playlist = fs::read_to_string(site.origin.host.path("film.m3u8")).unwrap();
    let mut files = Vec::from_iter(playlist.lines().filter(|line| !line.starts_with('#')));
    files.dedup();
    for file in files.into_iter().chain(["film.m3u8"]) {
        site.origin.assert_sent_once(file);
    }
}

#[test]
fn hls_players_that_name_their_playbacks_cost_one_copy_of_each_segment() {
    if site::is_possible(&["ffmpeg"]) {
        play_hls("");
    }
}

#[test]
fn hls_segments_that_are_ranges_of_one_file_cost_one_copy_of_it() {
    if site::is_possible(&["ffmpeg"]) {
        play_hls("-hls_flags single_file");
    }
}

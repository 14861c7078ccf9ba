//! The built-in lists of tracking parameters, cookies and request fields. Only scripts in the browser
//! and statistics read these, and no page depends on them.
//!
//! Each line of a list is a vendor, a colon, and patterns with spaces between them.

use std::sync::LazyLock;

use super::glob::{Glob, GlobSet};

const PARAMETER_LIST: &str = include_str!("parameters.txt");
const COOKIE_LIST: &str = include_str!("cookies.txt");
const HEADER_LIST: &str = include_str!("headers.txt");

pub static PARAMETERS: LazyLock<GlobSet> = LazyLock::new(|| globs(PARAMETER_LIST).collect());
pub static COOKIES: LazyLock<GlobSet> = LazyLock::new(|| globs(COOKIE_LIST).collect());
pub static HEADERS: LazyLock<GlobSet> = LazyLock::new(|| globs(HEADER_LIST).collect());

fn globs(list: &str) -> impl Iterator<Item = Glob> {
    entries(list)
        .filter_map(|line| line.split_once(": "))
        .flat_map(|(_, it)| it.split(' '))
        .map(Glob::new)
}

fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_sorts(list: &GlobSet, ignored: &str, kept: &str) {
        let misjudged = |names: &str, wanted| {
            Vec::from_iter(
                names.split_whitespace().filter(|it| list.matches(it) != wanted).map(String::from),
            )
        };
        assert_eq!([misjudged(ignored, true), misjudged(kept, false)].concat(), [""; 0]);
    }

    #[test]
    fn every_line_has_a_maker_and_only_names() {
        for line in [PARAMETER_LIST, COOKIE_LIST, HEADER_LIST].into_iter().flat_map(entries) {
            let (_, names) = line.split_once(": ").expect(line);
            let is_a_name =
                |name: &str| name.len() > 1 && !name.contains([',', ';', '=', ':', '&']);
            assert!(names.split(' ').all(is_a_name), "{line}");
        }
    }

    #[test]
    fn click_identifiers_are_ignored_and_what_a_site_may_read_is_not() {
        assert_sorts(
            &PARAMETERS,
            "utm_source fbclid gclid gbraid wbraid dclid msclkid twclid ttclid yclid igshid mc_cid \
             mc_eid _ga _gl srsltid gad_source gad_campaignid igsh mtm_campaign _hsenc",
            "p s q id page ref source campaign si cid lang token key code state ver v preview awc \
             ck_subscriber_id",
        );
    }

    #[test]
    fn trackers_cookies_are_ignored_and_sessions_are_not() {
        assert_sorts(
            &COOKIES,
            "_ga _ga_X1 _gat_UA _gid _gcl_au __utmz __gads __gpi _fbp _fbc _pk_id.1 _hjSession_1 _clck \
             _clsk OptanonConsent CookieConsent OptanonAlertBoxClosed __eoi __cf_bm sbjs_first",
            "PHPSESSID JSESSIONID sessionid csrftoken session _session_id _gitlab_session sid SESSab12 \
             wordpress_logged_in_1 wp-postpass_1 comment_author_1 woocommerce_cart_hash my_wikiToken \
             laravel_session XSRF-TOKEN connect.sid ASP.NET_SessionId __Host-session CF_Authorization \
             _shibsession_1 _oauth2_proxy AWSALB MoodleSession lang pll_language __session _t \
             stg_session _gateway_session",
        );
    }
}

//! Which cookies make a request personal, and keep a response from being shared.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

use super::fields;
use super::settings::CacheSettings;

/// Each `name=value` of a request's cookies.
pub fn pairs(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(COOKIE).into_iter();
    let cookies = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    cookies.map(<[u8]>::trim_ascii).filter(|cookie| !cookie.is_empty())
}

/// The names of a request's cookies.
pub fn sent(request: &HeaderMap) -> impl Iterator<Item = &str> {
    pairs(request).map(name)
}

/// The names of the cookies that a response sets.
pub fn set(response: &HeaderMap) -> impl Iterator<Item = &str> {
    response.get_all(SET_COOKIE).into_iter().map(|line| name(fields::cut(line.as_bytes(), b';').0))
}

/// Empty if the name is not text, or if the cookie is only a value.
fn name(cookie: &[u8]) -> &str {
    match fields::cut(cookie, b'=') {
        (name, Some(_)) => str::from_utf8(name.trim_ascii()).unwrap_or_default(),
        (_, None) => "",
    }
}

/// Whether a cookie's name suggests that it signs its visitor in, or holds a cart or a form's token.
pub fn looks_like_a_session(name: &str) -> bool {
    const PARTS: &str = "sess auth token login logged signin account member remember identity \
                         passw postpass jwt csrf xsrf cart basket __host- __secure-";
    let name = name.to_ascii_lowercase();
    let is_id = |word: &str| word.ends_with("sid") || word == "sso";
    PARTS.split(' ').any(|part| name.contains(part)) || name.split(['_', '-', '.']).any(is_id)
}

impl CacheSettings {
    pub fn is_personal(&self, cookie: &str) -> bool {
        self.personal_cookies.as_ref().is_none_or(|personal| personal.matches(cookie))
            && (cookie.is_empty() || !self.ignore_cookies.matches(cookie))
    }

    /// Whether the site has said which cookies are personal. A list with `*` in it has not.
    pub fn names_its_cookies(&self) -> bool {
        self.personal_cookies.as_ref().is_some_and(|personal| !personal.matches(""))
    }

    /// Whether a response sets a cookie that will make its visitor's next requests personal.
    pub fn sets_personal_cookie(&self, response: &HeaderMap) -> bool {
        set(response).any(|name| self.is_personal(name))
    }

    /// The cookies of a response that keep it from being stored. Unless the site lists its personal
    /// cookies, that is all of them.
    pub fn unshareable_cookies<'a>(
        &self,
        response: &'a HeaderMap,
    ) -> impl Iterator<Item = &'a str> {
        set(response).filter(|name| self.personal_cookies.is_none() || self.is_personal(name))
    }

    /// Whether the response to a fill, which had no cookies, would replace one that this visitor
    /// has. Such a cookie may be a session that the site does not list.
    ///
    /// A response that also sets a personal cookie does not count, since it may have spent a
    /// one-time sign-in link.
    pub fn would_replace_cookie(&self, request: &HeaderMap, response: &HeaderMap) -> bool {
        self.personal_cookies.is_some()
            && set(response).any(|name| sent(request).any(|had| had == name))
            && !self.sets_personal_cookie(response)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;
    use crate::policy::glob::Glob;
    use crate::policy::presets::{DJANGO, MEDIAWIKI, WORDPRESS};

    #[test]
    fn a_name_never_holds_a_value() {
        let request = head("Cookie: a=1; secret;; b = 2=3\nCookie: c=");
        assert_eq!(Vec::from_iter(sent(&request)), ["a", "", "b", "c"]);
        let response = head("Set-Cookie: a=1; Path=/\nSet-Cookie: secret; Path=/");
        assert_eq!(Vec::from_iter(set(&response)), ["a", ""]);
    }

    #[test]
    fn with_a_preset_only_the_applications_own_cookies_are_personal() {
        for (preset, personal, others) in [
            (
                &WORDPRESS,
                "wordpress_logged_in_5f wp-postpass_5f comment_author_email_5f woocommerce_cart_hash",
                "wordpress_test_cookie wp-settings-1 PHPSESSID woocommerce_geo_hash town_banner",
            ),
            (
                &MEDIAWIKI,
                "my_wiki_session my_wikiToken UseCDNCache",
                "my_wikiUserName VEE ai_session",
            ),
            (&DJANGO, "sessionid csrftoken messages", "cookieconsent_status"),
        ] {
            let settings = CacheSettings::of_app(preset);
            personal.split(' ').for_each(|name| assert!(settings.is_personal(name), "{name}"));
            others.split(' ').for_each(|name| assert!(!settings.is_personal(name), "{name}"));
        }
    }

    #[test]
    fn an_ignored_cookie_is_taken_out_of_the_personal_ones() {
        let ignore_cookies = [Glob::new("comment_author_*")].into_iter().collect();
        let settings = CacheSettings { ignore_cookies, ..CacheSettings::of_app(&WORDPRESS) };
        assert!(!settings.is_personal("comment_author_1") && settings.is_personal("wp-postpass_1"));
    }

    #[test]
    fn a_session_is_told_from_a_banner_by_its_name() {
        let sessions = "PHPSESSID sessionid connect.sid SID .ASPXAUTH wordpress_logged_in_1 \
                        csrftoken remember_web_5 __Host-x my_wikiToken SSESS1f";
        sessions.split_whitespace().for_each(|name| assert!(looks_like_a_session(name), "{name}"));
        let others = "town_banner cookieconsent_status sidebar cmplz_marketing theme lesson";
        others.split(' ').for_each(|name| assert!(!looks_like_a_session(name), "{name}"));
    }
}

//! What Floodway knows of some applications. A site names one with `app`.

use http::{HeaderMap, StatusCode};

use super::fields;
use super::glob::Glob;

#[derive(Debug, PartialEq, Eq)]
pub struct Preset {
    /// The value of `app`.
    pub name: &'static str,
    pub title: &'static str,
    /// The first is the one that signs a visitor in.
    pub cookies: &'static [&'static str],
    pub bypass: Patterns,
    pub low_priority: Patterns,
    pub overruled: &'static [Overruled],
    /// The sign-in pages of a usual installation.
    pub sign_in: &'static [&'static str],
    /// Any of these in a page's HTML or header fields shows that this application made it.
    pub signs: &'static [&'static str],
}

/// A URL matches if its path or its query does, as in a rule.
#[derive(Debug, PartialEq, Eq)]
pub struct Patterns {
    pub paths: &'static [&'static str],
    pub queries: &'static [&'static str],
}

/// Pages that are the same for all anonymous visitors, although their header fields forbid a
/// shared or a stale copy.
#[derive(Debug, PartialEq, Eq)]
pub struct Overruled {
    /// Says to an operator which pages these are.
    pub pages: &'static str,
    statuses: &'static [u16],
    /// JSON is never among these, since it may hand out a session's token.
    types: &'static [&'static str],
    /// A field's name, and a pattern for its value.
    field: Option<(&'static str, &'static str)>,
}

const HTML: &[&str] = &["text/html"];

pub static ALL: [&Preset; 3] = [&WORDPRESS, &MEDIAWIKI, &DJANGO];

/// From WordPress's `default-constants.php`, `comment.php` and `class-wp.php`, and WooCommerce's
/// guide to caching plugins. WordPress may be in a folder, so its paths begin with `*`.
pub static WORDPRESS: Preset = Preset {
    name: "wordpress",
    title: "WordPress",
    // `wordpress_test_cookie` and `wp-settings-*` change no page, and outlast a sign-in.
    cookies: &[
        "wordpress_logged_in_*",
        "wordpress_sec_*",
        "wordpress_rec_*",
        "wp-postpass_*",
        "comment_author_*",
        "wp_woocommerce_session_*",
        "woocommerce_items_in_cart",
        "woocommerce_cart_hash",
    ],
    // A shop may have other names for its cart and checkout. Their own header fields protect those.
    bypass: Patterns {
        paths: &[
            "*/wp-admin/*",
            "*/wp-login.php",
            "*/wp-signup.php",
            "*/wp-activate.php",
            "*/wp-cron.php",
            "*/xmlrpc.php",
            "*/wp-json/wc/*",
            "*/wc-api/*",
            "*/wc-auth/*",
            "/cart/*",
            "/checkout/*",
            "/my-account/*",
        ],
        queries: &[
            "preview=*",
            "customize_changeset_uuid=*",
            "unapproved=*",
            "_wpnonce=*",
            "rest_route=/wc/*",
            "wc-ajax=*",
            "wc-api=*",
            "add-to-cart=*",
            "download_file=*",
        ],
    },
    low_priority: Patterns { paths: &["/search/*"], queries: &["s=*", "replytocom=*"] },
    overruled: &[
        Overruled { pages: "\"not found\" pages", statuses: &[404], types: HTML, field: None },
        // PHP sends this date with every session. When WordPress itself objects to a copy, it
        // sends one in 1984.
        Overruled {
            pages: "pages that only a PHP session marks as uncacheable",
            statuses: &[200, 301, 302],
            types: &[
                "text/html",
                "text/plain",
                "text/xml",
                "application/xml",
                "application/rss+xml",
                "application/atom+xml",
            ],
            field: Some(("expires", "Thu, 19 Nov 1981 08:52:00 GMT")),
        },
    ],
    sign_in: &["/wp-login.php"],
    signs: &["api.w.org", "content=\"WordPress", "/wp-includes/", "/wp-content/themes/"],
};

/// From MediaWiki's `CookieSessionProvider.php`, `MediaWiki.php` and `OutputPage.php`. Most of its
/// cookies begin with the name of the wiki's database.
pub static MEDIAWIKI: Preset = Preset {
    name: "mediawiki",
    title: "MediaWiki",
    cookies: &[
        "*_session",
        "*_Session",
        "*Token",
        "*LoggedOut",
        "*UseCDNCache",
        "*cpPosIndex",
        "forceHTTPS",
        "mf_useformat",
        "stopMobileRedirect",
    ],
    // These special pages lead somewhere else for each visitor, and do not say so.
    bypass: Patterns {
        paths: &["*/img_auth.php*", "*/mw-config/*", "*/Special:My*", "*/Special:Random*"],
        queries: &[
            "action=edit",
            "action=submit",
            "action=purge",
            "veaction=*",
            "title=Special:My*",
            "title=Special:Random*",
            // Each page has its own link to signing in, under a name that depends on the language.
            "returnto=*",
        ],
    },
    low_priority: Patterns {
        paths: &[
            "*/Special:RecentChanges*",
            "*/Special:WhatLinksHere*",
            "*/Special:Contributions*",
        ],
        queries: &[
            "title=Special:RecentChanges*",
            "title=Special:WhatLinksHere*",
            "title=Special:Contributions*",
            "hidebots=*",
            "days=*",
            "search=*",
            "action=history",
            "action=info",
            "diff=*",
            "oldid=*",
        ],
    },
    // Sign-in pages and refusals say `no-store`.
    overruled: &[
        Overruled {
            pages: "pages that are `private` only because `$wgUseCdn` is off",
            statuses: &[200, 301, 404],
            types: HTML,
            field: Some(("cache-control", "private, must-revalidate, max-age=0")),
        },
        Overruled {
            pages: "pages with `s-maxage`, which may also be served stale",
            statuses: &[200, 301, 404],
            types: HTML,
            field: Some(("cache-control", "s-maxage=*, must-revalidate, max-age=0")),
        },
    ],
    sign_in: &["/index.php?title=Special:UserLogin", "/wiki/Special:UserLogin"],
    signs: &["content=\"MediaWiki", "RLCONF="],
};

/// From Django's `global_settings.py`, and its middleware for sessions, messages and languages.
/// A project chooses its own paths, and Django marks its sign-in and admin pages itself.
pub static DJANGO: Preset = Preset {
    name: "django",
    title: "Django",
    // Every page with a form sets `csrftoken`, which keeps that page from being stored.
    cookies: &["*sessionid", "*csrftoken", "messages", "django_language"],
    bypass: Patterns { paths: &["/admin/*"], queries: &[] },
    low_priority: Patterns { paths: &[], queries: &[] },
    overruled: &[],
    sign_in: &["/accounts/login/", "/admin/login/"],
    signs: &["csrfmiddlewaretoken", "csrftoken=", "/static/admin/"],
};

impl Preset {
    pub fn personal_cookies(&self) -> impl Iterator<Item = Glob> {
        self.cookies.iter().copied().map(Glob::new)
    }

    /// Whether this response to a fill is shared, whatever its `Cache-Control` forbids.
    pub(super) fn overrules(&self, status: StatusCode, response: &HeaderMap) -> bool {
        let has = |(name, pattern): (&str, &str)| {
            let mut values = response.get_all(name).iter().map(|value| value.to_str());
            response.contains_key(name)
                && values.all(|value| value.is_ok_and(|value| super::glob::matches(pattern, value)))
        };
        self.overruled.iter().any(|it| {
            it.statuses.contains(&status.as_u16())
                && fields::has_type(response, it.types)
                && it.field.is_none_or(has)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::settings::CacheSettings;

    #[test]
    fn a_preset_bypasses_what_is_not_a_public_page() {
        for (preset, bypassed, cached) in [
            (
                &WORDPRESS,
                "/wp-login.php?action=lostpassword /blog/wp-admin/ /?p=1&preview=true /cart/ \
                 /a/?unapproved=3&moderation-hash=f /wp-json/wc/store/v1/cart /?wc-ajax=checkout",
                "/ /cartoons/ /?p=1 /wp-json/wp/v2/posts /wp-content/a.css?ver=1 /?s=flood",
            ),
            (
                &MEDIAWIKI,
                "/w/index.php?title=A&action=edit /w/img_auth.php/a.png /wiki/Special:MyTalk /?title=Special%3ARandom",
                "/wiki/A /w/load.php?modules=startup /index.php?title=A&action=history",
            ),
            (&DJANGO, "/admin/login/", "/administration/ /static/admin/css/base.css"),
        ] {
            let settings = CacheSettings::of_app(preset);
            let is_cached = |target| settings.key(&format!("http://example.org{target}")).is_some();
            bypassed.split_whitespace().for_each(|it| assert!(!is_cached(it), "{it}"));
            cached.split_whitespace().for_each(|it| assert!(is_cached(it), "{it}"));
        }
    }
}

use floodway_http::policy::fixtures::head;
use floodway_http::policy::url::Url;
use http::HeaderMap;

use super::headers::MAX_HEADERS;
use super::table::MAX_TRIED;
use super::*;

/// Checks the files as a publisher does, and reads the result as a node does.
fn load(redirects: &str, headers: &str) -> (Rules, Vec<RuleProblem>) {
    let written = RuleFiles { redirects: redirects.into(), headers: headers.into() };
    let has_file = |name: &str| ["index.html", "page.html"].contains(&name);
    let (accepted, problems) = written.check(&["example.org", "old.example"], has_file);
    let again = accepted.check(&[], |_| true).0;
    assert_eq!((&again.redirects, &again.headers), (&accepted.redirects, &accepted.headers));
    (Rules::new(&accepted), problems)
}

fn at<T>(url: &str, look: impl FnOnce(Target) -> T) -> T {
    let host = if url.starts_with('/') { "http://example.org" } else { "" };
    let url = Url::parse(&format!("{host}{url}")).unwrap();
    let query = url.target().split_once('?').map(|(_, query)| query);
    look(Target { scheme: url.scheme(), host: url.host(), path: &url.path_as_read(), query })
}

fn redirect(loaded: &Rules, url: &str) -> String {
    at(url, |target| loaded.redirect(target)).map_or("none".into(), |found| {
        let (Action::Redirect(to) | Action::Rewrite(to)) = found.action;
        format!("{} {to}", found.status.as_u16())
    })
}

fn headers(loaded: &Rules, url: &str, own: &str) -> HeaderMap {
    let mut headers = head(own);
    at(url, |target| loaded.headers(target, &[])).apply(&mut headers);
    headers
}

#[test]
fn a_redirect_leads_where_its_line_says() {
    for (rules, url, wanted) in [
        ("/a /b", "/a/?x=1", "301 /b?x=1"),
        ("\t/a/   /b?y#top\t308 # moved", "/a?x=1", "308 /b?y#top"),
        ("/a /b#top 302 !", "/a?x=1", "302 /b?x=1#top"),
        ("/a /b", "/A", "none"),
        ("/a /b", "/a/c", "none"),
        ("/a https://new.example", "/a", "301 https://new.example/"),
        ("/a http://[::1]:81/b", "/a", "301 http://[::1]:81/b"),
        ("/news/* /blog/:splat", "/news/1/@ann/", "301 /blog/1/@ann/"),
        ("/news/* /blog/:splat", "/news", "301 /blog/"),
        ("/news/* /blog/:splat", "/newsletter", "none"),
        ("/*.php /:splat", "/a.php/b.php", "301 /a.php/b"),
        ("/:y/:year/:slug.htm /:year_:y/:slug", "/1/2/c.d.htm", "301 /2_1/c.d"),
        ("/p/:id /q", "/p/", "none"),
        ("/p/:id /q", "/p/1/2", "none"),
        ("/p/:id/* /q?id=:id#:splat", "/p/1&admin=1/a", "301 /q?id=1%26admin%3D1#a"),
        ("/wiki/Help:Intro /Help:Start", "/wiki/Help:Intro", "301 /Help:Start"),
        ("/wiki/Help:Intro /Help:Start", "/wiki/Help:Other", "none"),
        ("/cafe\u{301}%20x /thé", "/caf%C3%A9%20x", "301 /th%C3%A9"),
        ("/a/* /first\n/a/b /second", "/a/b", "301 /first"),
        ("/c/* /x\n/a/b /first\n/a/* /second\n/a/b /third", "/a/b", "301 /first"),
        ("/a /a/\n/a/ /b", "/a", "301 /a/"),
        ("/a /a/\n/a/ /b", "/a/", "301 /b"),
        ("/a /a?x=1", "/a?x=1", "none"),
        ("http://Old.example/* https://example.org/:splat", "/a", "none"),
        ("http://Old.example/* /b/:splat", "http://old.example/a", "301 /b/a"),
        ("http://example.org/* https://example.org/:splat", "/a", "301 https://example.org/a"),
        ("http://example.org/* /b", "https://example.org/a", "none"),
        ("/* https://example.org/:splat", "https://example.org/a", "none"),
        ("/go* https://new.example/docs/:splat", "/go../admin", "none"),
    ] {
        let (loaded, problems) = load(rules, "");
        assert!(problems.is_empty(), "{rules}: {problems:?}");
        assert_eq!(redirect(&loaded, url), wanted, "{rules} at {url}");
    }
}

#[test]
fn no_path_makes_a_redirect_leave_its_host_or_breaks_a_header() {
    let pieces =
        ["", "/", "%2f", "%5c", "%09", "%0d%0a", ".", "..", "@", ":", "%23", "%25", "x.test"];
    let mut paths = vec![String::from("/go")];
    for _ in 0..3 {
        paths =
            paths.iter().flat_map(|path| pieces.map(|piece| format!("{path}{piece}"))).collect();
    }
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    for (source, origin, path) in [
        ("/go*", "", "/:splat"),
        ("/go/*", "", "/:splat/:splat"),
        ("/:a/*", "", "/:splat/:a"),
        ("/go*", "", "/:splat\\x"),
        ("/go*", "https://new.example", "/:splat"),
    ] {
        let header = format!("{source}\n  Link: </:splat>");
        let (loaded, _) = load(&format!("{source} {origin}{path}"), &header);
        let found = Vec::from_iter(paths.iter().map(|path| redirect(&loaded, path)));
        assert!(found.iter().filter(|it| *it != "none").count() > 100, "{source}");
        for location in found.iter().filter(|it| *it != "none") {
            let rest = location.strip_prefix(&format!("301 {origin}/")).unwrap();
            assert!(is_plain(rest) && !rest.contains("//") && !rest.starts_with('/'), "{location}");
        }
        for link in paths.iter().filter_map(|path| headers(&loaded, path, "").remove("link")) {
            let inside = link.to_str().unwrap().strip_prefix("</").unwrap();
            assert!(is_plain(inside) && !inside.starts_with('/'), "{link:?}");
        }
    }
}

#[test]
fn each_line_of_redirects_that_is_not_supported_is_named_and_left_out() {
    for (line, why) in [
        ("/a", "write a source, a destination and a status"),
        ("/a b c /d", "write a source, a destination and a status"),
        ("/a /b 304", "the status \"304\" is not one of"),
        ("a /b", "must begin with `/`"),
        ("/a new.example/b", "must be a path or a full URL"),
        ("/a //new.example", "must be a path or a full URL"),
        ("/a javascript:go()", "must be a path or a full URL"),
        ("/a id=:id /b/:id 301", "conditions such as \"id=:id\""),
        ("/a /b 302 Country=jp", "conditions such as \"Country=jp\""),
        ("/a?id=1 /b", "not a query"),
        ("/* https://api.example/:splat 200", "proxying is not supported"),
        ("/* https://new.example:splat", "with no placeholder"),
        ("/:a https://:a.new.example/", "with no placeholder"),
        ("https://:project.pages.dev/* /b", "in a host name"),
        ("/*.{css,js} /b", "a list in braces"),
        ("/*/* /b", "a second `*`"),
        ("/:a-:b /b", "only one placeholder"),
        ("/:a/:a /b", "`:a` is in the path twice"),
        ("/a /b/:splat", "the source has nothing for `:splat`"),
        ("/a /caf\u{fffd}", "not in UTF-8"),
        ("/a /b\u{1b}[0m", "a control character"),
        (&format!("/a /{}", "b".repeat(MAX_LINE_BYTES)), "longer than 8192 bytes"),
    ] {
        let (loaded, problems) = load(&format!("# Old pages\n\n{line}\n/c /d"), "");
        let [problem] = &problems[..] else { panic!("{line}: {problems:?}") };
        let said = problem.to_string();
        assert!(said.starts_with("_redirects:3: ") && said.contains(why), "{line}: {said}");
        assert_eq!(["/a", "/c"].map(|url| redirect(&loaded, url)), ["none", "301 /d"], "{line}");
    }
}

#[test]
fn a_valid_rule_that_will_have_no_effect_is_named() {
    let rules = "/page /b\n/page /b 301!\n/a /nothing 200\nhttps://x.netlify.app/* /b\n/* / 200\n\
        /api/* /.netlify/functions/:splat 200";
    assert_eq!(
        Vec::from_iter(load(rules, "").1.iter().map(ToString::to_string)),
        [
            "_redirects:1: the file at \"/page\" is served instead; to force the rule, end it with `301!`",
            "_redirects:3: the folder has no file for \"/nothing\"",
            "_redirects:4: x.netlify.app is not a name of the site, so nothing matches",
            "_redirects:6: the folder has no file for \"/.netlify/functions/\"",
        ]
    );
}

#[test]
fn the_headers_of_every_matching_rule_add_up_in_order() {
    let rules = "/*\n  X-Frame-Options: DENY\n  X-Robots-Tag: nosnippet\n\t# a comment\n\n\
        /*.jpg\n  ! X-Frame-Options\n  ! Cache-Control\n\
        /app/:name\n! x-frame-options\nX-Frame-Options: SAMEORIGIN\nX-Name: \":name\" at:noon\n\
        /fixed # a comment\n  Cache-Control: public\n  cache-control : max-age=60\n  Vary: Origin\n\
        \x20 X-Robots-Tag: nosnippet\n\
        https://old.example/*\n  X-Robots-Tag: noindex";
    let (loaded, problems) = load("", rules);
    assert!(problems.is_empty(), "{problems:?}");
    let own = "Cache-Control: no-cache\nVary: Accept-Encoding";
    let (deny, robots) = ("X-Frame-Options: DENY", "X-Robots-Tag: nosnippet");
    for (url, wanted) in [
        ("/", format!("{own}\n{deny}\n{robots}")),
        ("/a/b.jpg", format!("Vary: Accept-Encoding\n{robots}")),
        (
            "/app/a%22,b",
            format!("{own}\n{robots}\nX-Frame-Options: SAMEORIGIN\nX-Name: \"a%22%2Cb\" at:noon"),
        ),
        (
            "/fixed/",
            format!(
                "Cache-Control: public, max-age=60\nVary: Accept-Encoding\nVary: Origin\n{deny}\n{robots}"
            ),
        ),
        ("http://old.example/", format!("{own}\n{deny}\n{robots}, noindex")),
    ] {
        assert_eq!(headers(&loaded, url, own), head(&wanted), "{url}");
    }
}

#[test]
fn a_later_path_replaces_a_header_that_cannot_be_added_to() {
    let rules = "/*\n  Cache-Control: no-cache\n  Access-Control-Allow-Origin: https://a.test\n\
        /fonts/*\n  Cache-Control: public\n  Cache-Control: max-age=9\n  Access-Control-Allow-Origin: *";
    let wanted = "Cache-Control: public, max-age=9\nAccess-Control-Allow-Origin: *";
    assert_eq!(headers(&load("", rules).0, "/fonts/a", ""), head(wanted));
}

#[test]
fn each_line_of_headers_that_is_not_supported_is_named_and_left_out() {
    let lines = [
        ("  X-Early: 1", "not under a supported path"),
        ("/*", ""),
        ("  Content-Length: 1", "`Content-Length` is refused"),
        ("  transfer-encoding: chunked", "`transfer-encoding` is refused"),
        ("  ! Content-Encoding", "`Content-Encoding` is refused"),
        ("  Connection: close", "`Connection` is refused"),
        ("  Set-Cookie: id=1", "`Set-Cookie` is refused"),
        ("  Floodway-Refusal: x", "`Floodway-Refusal` is refused"),
        ("  Location: /:splat", "`Location` is refused"),
        ("  Refresh: 0; url=:splat", "a placeholder in `Refresh`"),
        ("  default-src 'self';", "write a header as `Name: value`"),
        ("  img-src https://cdn.example;", "does not begin with a header's name"),
        ("  X-Kept: 1", ""),
        ("admin/*", "must begin with `/`"),
        ("  X-Admin: 1", "not under a supported path"),
        ("/a X-Beside: 1", "alone on its line"),
    ];
    let (loaded, problems) = load("", &lines.map(|(line, _)| line).join("\n"));
    let wanted = Vec::from_iter((1..).zip(lines).filter(|(_, (_, why))| !why.is_empty()));
    assert_eq!(problems.len(), wanted.len(), "{problems:?}");
    for (problem, (number, (_, why))) in problems.iter().zip(wanted) {
        let said = problem.to_string();
        assert!(said.starts_with(&format!("_headers:{number}: ")) && said.contains(why), "{said}");
        assert!(!problem.is_fatal);
    }
    assert_eq!(headers(&loaded, "/a", ""), head("X-Kept: 1"));
}

#[test]
fn a_line_that_guards_pages_is_fatal_and_its_password_is_not_repeated() {
    let redirects = "/staff/* 200! Role=staff\n/a/* /login 401!\n/*/*.map /404 404!\n/b /c 401";
    let (_, problems) = load(redirects, "/*/*\n  basic-auth: ann:s3cret");
    let fatal =
        Vec::from_iter(problems.iter().filter(|it| it.is_fatal).map(|it| (it.file, it.line)));
    assert_eq!(fatal, [("_redirects", 1), ("_redirects", 2), ("_redirects", 3), ("_headers", 2)]);
    assert!(!format!("{problems:?}").contains("s3cret"));
    assert!(load("/a/* /login 401 !", "").1[0].is_fatal);
}

#[test]
fn rules_that_every_request_must_try_are_limited_and_others_are_not() {
    let lines = |count, line: fn(usize) -> String| String::from_iter((0..count).map(line));
    let literal = lines(5 * MAX_TRIED, |n| format!("/old/{n} /new/{n}\n"));
    let dynamic = lines(MAX_TRIED + 1, |n| format!("/{n}/* /b\n"));
    let names = lines(MAX_HEADERS + 1, |n| format!("/{n}\n  X-{n}: 1\n"));
    let (loaded, problems) = load(&(dynamic + &literal), &names);
    let named = Vec::from_iter(problems.iter().map(|problem| problem.line));
    assert_eq!(named, [MAX_TRIED + 1, 2 * MAX_HEADERS + 2]);
    assert_eq!(redirect(&loaded, "/old/4999"), "301 /new/4999");

    let (loaded, _) = load(&format!("/* /{}", ":splat/".repeat(100)), "");
    assert_eq!(redirect(&loaded, &"/a".repeat(1000)), "none");
}

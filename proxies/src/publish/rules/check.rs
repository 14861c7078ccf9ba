//! Whatever a folder's rule files say, nodes obey the lines that the publisher accepted, and a
//! visitor's path can neither choose another host nor break out of a header's value.

use floodway_http::policy::url::Url;
use http::{HeaderMap, HeaderValue};

use super::{Action, RuleFiles, Rules, Target};
use crate::publish::nfc;

const SITE: &str = "https://example.org";

/// The input is a visitor's path on one line, and then text that is read both as `_redirects` and
/// as `_headers`. Returns whether any rule applies to the path.
pub fn rule_files(input: &[u8]) -> bool {
    let input = String::from_utf8_lossy(input);
    let (path, text) = input.split_once('\n').unwrap_or_default();
    let written = RuleFiles { redirects: text.into(), headers: text.into() };
    let (accepted, _) = written.check(&[], |_| true);
    let (again, _) = accepted.check(&[], |_| true);
    assert_eq!((&again.redirects, &again.headers), (&accepted.redirects, &accepted.headers));

    let Some(url) = Url::parse(&format!("{SITE}/{}", path.strip_prefix('/').unwrap_or(path)))
    else {
        return false;
    };
    let (read, query) = (url.path_as_read(), url.target().split_once('?').map(|(_, it)| it));
    let target = Target { scheme: url.scheme(), host: url.host(), path: &nfc(&read), query };
    let outcome = obey(&accepted, target);
    assert_eq!(obey(&written, target), outcome);
    outcome != Default::default()
}

/// Where the visitor is sent, and with which headers.
fn obey(files: &RuleFiles, target: Target) -> (Option<String>, HeaderMap) {
    let (rules, mut headers) = (Rules::new(files), HeaderMap::new());
    rules.headers(target, &[]).apply(&mut headers);
    let destination = rules.redirect(target).map(|found| match found.action {
        Action::Redirect(location) => {
            leads_to_a_written_host(&location, &files.redirects);
            location
        }
        Action::Rewrite(path) => {
            assert!(path.starts_with('/'), "{path}");
            path
        }
    });
    (destination, headers)
}

fn leads_to_a_written_host(location: &str, rules: &str) {
    assert!(HeaderValue::try_from(location).is_ok(), "{location:?}");
    let as_a_browser = |text: &str| url::Url::parse(SITE).and_then(|site| site.join(text));
    let origin = |text: &str| as_a_browser(text).ok().map(|url| url.origin());
    let mut written = rules.split_whitespace().chain([SITE]);
    assert!(written.any(|word| origin(word) == origin(location)), "{location}");
}

#[test]
fn damaged_rule_files_never_let_a_visitor_choose_a_host() {
    floodway_mutants::survive("rule_files", 3000, rule_files);
}

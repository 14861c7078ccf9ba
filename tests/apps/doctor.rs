//! What `floodway doctor` says of an application.

use crate::common::pool::{self, SITE};
use crate::site::Site;

/// These pools have no DNS node, and sign their own certificates.
const OF_THE_TEST: [&str; 2] = ["has no DNS node", "this machine does not trust it"];

/// Returns the warnings and failures about the site, each with its fix.
#[track_caller]
pub(crate) fn complaints(site: &Site) -> String {
    let report = pool::doctor(&site.home);
    let (_, findings) = report.split_once(&format!("\nSite {SITE}\n")).expect(&report);
    assert!(findings.contains("can fetch the front page"), "{report}");
    let is_complaint = |line: &&str| {
        (line.starts_with("  warn") || line.starts_with("  FAIL"))
            && !OF_THE_TEST.iter().any(|expected| line.contains(expected))
    };
    Vec::from_iter(findings.lines().filter(is_complaint)).join("\n")
}

/// Checks that the doctor finds nothing wrong, and that it advises `app` once that is taken away.
#[track_caller]
pub(crate) fn is_content_only_with(app: &str, mut site: Site) {
    assert_eq!(complaints(&site), "");
    let key = format!("app: {app}");
    site.restart_without(&key);
    let complaints = complaints(&site);
    assert!(complaints.contains(&format!("Add `{key}`")), "{complaints}");
}

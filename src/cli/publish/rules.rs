//! Takes `_redirects` and `_headers` out of a folder's files, and reports the lines that will not
//! work.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};

use anyhow::{Context, Result, ensure};
use floodway_overlay::names::SiteName;
use floodway_proxies::publish::{RuleFiles, nfc};

use super::folder::{Folder, unreadable};
use crate::config::{self, Config};

/// Every node holds the rules of each kept release in memory.
const MAX_BYTES: u64 = 2 << 20;

/// Files whose author may expect their rules to be obeyed, and what to do instead.
const NOT_READ: [(&str, &str); 4] = [
    ("_redirects.txt", "name it _redirects"),
    ("_headers.txt", "name it _headers"),
    ("netlify.toml", "move them to _redirects and _headers"),
    ("vercel.json", "move them to _redirects and _headers"),
];

pub(super) fn take_from(
    folder: &mut Folder,
    config: &Config,
    site: &SiteName,
) -> Result<RuleFiles> {
    let redirects = take(folder, RuleFiles::REDIRECTS)?;
    let written = RuleFiles { redirects, headers: take(folder, RuleFiles::HEADERS)? };
    let names = HashSet::<_>::from_iter(folder.files.iter().map(|(name, _)| nfc(name)));
    for (name, fix) in NOT_READ.into_iter().filter(|(name, _)| names.contains(*name)) {
        let _ = writeln!(
            io::stderr(),
            "warning: {name} is served as a file, and any rules in it are not read; {fix}"
        );
    }
    let hosts = [site].into_iter().chain(&config.sites[site].aliases).map(SiteName::as_str);
    let (accepted, problems) = written.check(&Vec::from_iter(hosts), |name| names.contains(name));
    let (fatal, others): (Vec<_>, _) = problems.into_iter().partition(|problem| problem.is_fatal);
    for problem in others {
        let _ = writeln!(io::stderr(), "warning: {problem}");
    }
    ensure!(
        fatal.is_empty(),
        "nothing has changed; remove these lines, and any page that must not be public:{}",
        String::from_iter(fatal.iter().map(|problem| format!("\n  {problem}")))
    );
    ensure!(
        !folder.files.is_empty() || !accepted.redirects.is_empty(),
        "the folder has no file to publish, and no redirect"
    );
    Ok(accepted)
}

/// Removes the top-level file with this name from the list, and returns its text. The text is empty
/// if there is no such file.
fn take(folder: &mut Folder, wanted: &str) -> Result<String> {
    let Some(position) = folder.files.iter().position(|(name, _)| name == wanted) else {
        return Ok(String::new());
    };
    let ((_, path), mut bytes) = (folder.files.swap_remove(position), Vec::new());
    let read = File::open(&path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    ensure!(
        read.with_context(|| unreadable(&path))? as u64 <= MAX_BYTES,
        "{} is larger than {} MiB; let one rule with `*` or a placeholder stand for many",
        path.display(),
        MAX_BYTES >> 20
    );
    Ok(config::decode(&bytes))
}

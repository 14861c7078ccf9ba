//! Says what a site's `app`, `personal_cookies` and `purge` amount to.

use std::io::{self, Write};

use floodway_http::policy::glob::Glob;
use floodway_http::policy::presets::{Overruled, Patterns, Preset};
use floodway_http::policy::settings::CacheSettings;
use floodway_overlay::protocol::purge::PurgeMode;

use crate::config::Site;
use crate::text::list;

const WIDTH: usize = 100;

pub(super) fn describe(site: &Site, out: &mut impl Write) -> io::Result<()> {
    let CacheSettings { preset, personal_cookies, .. } = &site.cache;
    if let Some(Preset { title, bypass, low_priority, overruled, .. }) = preset {
        writeln!(out, "    runs {title}")?;
        for (label, Patterns { paths, queries }) in
            [("never cached", bypass), ("low priority", low_priority)]
        {
            let queries = queries.iter().map(|query| format!("?{query}"));
            describe_list(label, paths.iter().map(ToString::to_string).chain(queries), out)?;
        }
        for Overruled { pages, .. } in *overruled {
            writeln!(out, "    shared in spite of their headers: {pages}")?;
        }
    }
    if let Some(cookies) = personal_cookies.as_ref().filter(|_| site.cache.names_its_cookies()) {
        let names = cookies.iter().map(Glob::as_str).filter(|name| site.cache.is_personal(name));
        let mut names = names.peekable();
        let none = names.peek().is_none().then_some("none");
        describe_list("the only personal cookies", names.chain(none).map(String::from), out)?;
    }
    let kind = if site.purge == PurgeMode::Soft { "soft" } else { "hard" };
    if !site.purge_from.is_empty() {
        writeln!(out, "    PURGE is {kind}, and allowed from {}", list(&site.purge_from))?;
    } else if preset.is_some() || site.purge == PurgeMode::Soft {
        writeln!(out, "    PURGE is refused until `purge_from` has the web server's address")?;
    }
    Ok(())
}

/// Writes nothing for an empty list.
fn describe_list(
    label: &str,
    items: impl Iterator<Item = String>,
    out: &mut impl Write,
) -> io::Result<()> {
    let (start, mut lines) = (format!("    {label}:"), Vec::<String>::new());
    for item in items {
        match lines.last_mut() {
            Some(line) if line.len() + item.len() < WIDTH => line.extend([" ", &item]),
            Some(_) => lines.push(format!("      {item}")),
            None => lines.push(format!("{start} {item}")),
        }
    }
    lines.iter().try_for_each(|line| writeln!(out, "{line}"))
}

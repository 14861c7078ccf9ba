//! A site's `cache` section.

use std::time::Duration;

use floodway_http::policy::glob::{Glob, GlobSet};
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery, Rule};
use floodway_http::policy::tracking;

use super::diagnostic::Result;
use super::field::{Field, Table};
use super::keys;
use super::quantity::{MOMENT, YEAR};

pub(super) fn read(table: &Table) -> Result<CacheSettings> {
    let default = CacheSettings::default();
    let life = |field: &Field| field.duration(Duration::ZERO..=YEAR);
    let cookies = table.read("ignore_cookies", |list| names(list, &tracking::COOKIES))?;
    let rules = table.read("rules", |list| list.items().iter().map(rule).collect())?;
    Ok(CacheSettings {
        default_ttl: table.read("default_ttl", life)?.unwrap_or(default.default_ttl),
        stale: table.read("stale", life)?.unwrap_or(default.stale),
        ignore_query: table.read("ignore_query", ignored_query)?.unwrap_or(default.ignore_query),
        ignore_cookies: cookies.unwrap_or(default.ignore_cookies),
        rules: rules.unwrap_or(default.rules),
    })
}

fn ignored_query(field: &Field) -> Result<IgnoredQuery> {
    if field.is_word("all") {
        Ok(IgnoredQuery::All)
    } else {
        names(field, &tracking::PARAMETERS).map(IgnoredQuery::Named)
    }
}

/// Patterns for the names of parameters or cookies. `$default` stands for the built-in ones.
fn names(list: &Field, built_in: &GlobSet) -> Result<GlobSet> {
    // A lone word such as `none` is more likely meant as a keyword than as a name.
    if list.scalar().is_some() {
        return Err(list.is_not("a list", "Write one such as `[ref, utm_*]`, or `[]` for none."));
    }
    let name = |field: &Field| match field.text("a name", "utm_*")? {
        name if name.contains([' ', '=', ';', '&', ',']) => {
            Err(field.is_not("one name", "Write names alone, with commas between them."))
        }
        "$default" => Ok(built_in.iter().cloned().collect()),
        name => Ok(vec![Glob::new(name)]),
    };
    let lists = list.items().iter().map(name).collect::<Result<Vec<_>>>()?;
    Ok(lists.into_iter().flatten().collect())
}

fn rule(field: &Field) -> Result<Rule> {
    let table = field.table(&keys::RULE)?;
    let ttl = |field: &Field| {
        let ttl = field.duration(MOMENT..=YEAR);
        ttl.map_err(|mistake| mistake.or_else("To keep no copy, write `bypass: true` instead."))
    };
    let rule = Rule {
        path: path_glob(&table.require("path", "/news/*")?)?,
        bypass: table.read("bypass", Field::switch)?.unwrap_or(false),
        ttl: table.read("ttl", ttl)?,
        strip_set_cookie: table.read("strip_set_cookie", Field::switch)?.unwrap_or(false),
        ignore_query: table.read("ignore_query", ignored_query)?,
    };
    let effects = [
        ("ttl", rule.ttl.is_some()),
        ("strip_set_cookie", rule.strip_set_cookie),
        ("ignore_query", rule.ignore_query.is_some()),
    ];
    match (rule.bypass, effects.into_iter().find(|&(_, set)| set)) {
        (true, Some((key, _))) => Err(table.get(key).unwrap_or(field).mistake(
            "this has no effect in a rule that bypasses the cache",
            format!("Keep either `bypass` or `{key}`."),
        )),
        (false, None) => Err(field.mistake(
            "this rule does nothing",
            "Add `bypass: true`, or one of `ttl`, `strip_set_cookie: true` and `ignore_query`.",
        )),
        _ => Ok(rule),
    }
}

pub(super) fn path_glob(field: &Field) -> Result<Glob> {
    let pattern = field.text("a path pattern", "/news/*")?;
    let fix = if !pattern.starts_with(['/', '*']) {
        "Start it with `/` or `*`. The only wildcard is `*`."
    } else if pattern.contains(['?', '#']) {
        "Leave out the query: only the path is compared. The only wildcard is `*`."
    } else {
        return Ok(Glob::new(pattern));
    };
    Err(field.mistake(format!("no path can match `{pattern}`"), fix))
}

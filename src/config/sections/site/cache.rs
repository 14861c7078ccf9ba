//! A site's `cache` section.

use std::time::Duration;

use floodway_http::policy::glob::{Glob, GlobSet};
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery, Rule};
use floodway_http::policy::tracking;

use crate::config::sections::keys::section;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{TENTH_OF_A_SECOND, YEAR};

section!(CacheKeys at "sites.<host>.cache":
    default_ttl, stale, ignore_query, ignore_cookies, rules,
);
section!(RuleKeys at "sites.<host>.cache.rules[]":
    path, bypass, ttl, strip_set_cookie, ignore_query,
);

pub(crate) fn read(field: &Field) -> Result<CacheSettings> {
    let (keys, default) = (CacheKeys::of(field)?, CacheSettings::default());
    let lifetime = |field: &Field| field.duration(Duration::ZERO..=YEAR);
    let cookies = keys.ignore_cookies.read(|list| names(list, &tracking::COOKIES))?;
    let rules = keys.rules.read(|list| list.items().iter().map(rule).collect())?;
    Ok(CacheSettings {
        default_ttl: keys.default_ttl.read(lifetime)?.unwrap_or(default.default_ttl),
        stale: keys.stale.read(lifetime)?.unwrap_or(default.stale),
        ignore_query: keys.ignore_query.read(ignored_query)?.unwrap_or(default.ignore_query),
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
        return Err(list.expected("a list", "Write one such as `[ref, utm_*]`, or `[]` for none."));
    }
    let name = |field: &Field| match field.text("a name", "utm_*")? {
        name if name.contains([' ', '=', ';', '&', ',']) => {
            Err(field.expected("one name", "Write names alone, with commas between them."))
        }
        "$default" => Ok(built_in.iter().cloned().collect()),
        name => Ok(vec![Glob::new(name)]),
    };
    let lists = list.items().iter().map(name).collect::<Result<Vec<_>>>()?;
    Ok(lists.into_iter().flatten().collect())
}

fn rule(field: &Field) -> Result<Rule> {
    let keys = RuleKeys::of(field)?;
    let ttl = |field: &Field| {
        let ttl = field.duration(TENTH_OF_A_SECOND..=YEAR);
        ttl.map_err(|diagnostic| {
            diagnostic.with_alternative("To keep no copy, write `bypass: true` instead.")
        })
    };
    let rule = Rule {
        path: path_glob(&keys.path.require("/news/*")?)?,
        bypass: keys.bypass.read(Field::boolean)?.unwrap_or(false),
        ttl: keys.ttl.read(ttl)?,
        strip_set_cookie: keys.strip_set_cookie.read(Field::boolean)?.unwrap_or(false),
        ignore_query: keys.ignore_query.read(ignored_query)?,
    };
    let effects = [
        (&keys.ttl, rule.ttl.is_some()),
        (&keys.strip_set_cookie, rule.strip_set_cookie),
        (&keys.ignore_query, rule.ignore_query.is_some()),
    ];
    match (rule.bypass, effects.into_iter().find(|&(_, set)| set)) {
        (true, Some((key, _))) => Err(key.get().unwrap_or(field).diagnostic(
            "this has no effect in a rule that bypasses the cache",
            format!("Keep either `bypass` or `{}`.", key.name),
        )),
        (false, None) => Err(field.diagnostic(
            "this rule does nothing",
            "Add `bypass: true`, or one of `ttl`, `strip_set_cookie: true` and `ignore_query`.",
        )),
        _ => Ok(rule),
    }
}

pub(crate) fn path_glob(field: &Field) -> Result<Glob> {
    let pattern = field.text("a path pattern", "/news/*")?;
    let fix = if !pattern.starts_with(['/', '*']) {
        "Start it with `/` or `*`. The only wildcard is `*`."
    } else if pattern.contains(['?', '#']) {
        "Leave out the query: only the path is compared. The only wildcard is `*`."
    } else {
        return Ok(Glob::new(pattern));
    };
    Err(field.diagnostic(format!("no path can match `{pattern}`"), fix))
}

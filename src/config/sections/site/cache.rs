//! A site's `app`, and its `cache` section.

use std::time::Duration;

use floodway_http::policy::glob::{Glob, GlobSet};
use floodway_http::policy::presets::{self, Preset};
use floodway_http::policy::rules::{Rule, RulePriority};
use floodway_http::policy::settings::{CacheSettings, Fallback, IgnoredQuery};
use floodway_http::policy::tracking;
use http::HeaderName;
use http::header::ACCEPT_ENCODING;

use crate::config::sections::keys::section;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{TENTH_OF_A_SECOND, YEAR};

section!(CacheKeys at "sites.<host>.cache":
    default_ttl, stale, ignore_query, ignore_cookies, personal_cookies, ignore_headers, fallback,
    compress, rules,
);
section!(RuleKeys at "sites.<host>.cache.rules[]":
    path, query, bypass, ttl, strip_set_cookie, ignore_query, ignore_vary, priority,
);

pub(crate) fn app(field: &Field) -> Result<&'static Preset> {
    field.keyword("an application", &presets::ALL.map(|preset| (preset.name, preset)))
}

pub(crate) fn read(field: &Field, preset: Option<&'static Preset>) -> Result<CacheSettings> {
    let keys = CacheKeys::of(field)?;
    let mut default = preset.map(CacheSettings::of_app).unwrap_or_default();
    if let Some(own) = keys.personal_cookies.read(personal_cookies)? {
        let of_preset = preset.into_iter().flat_map(Preset::personal_cookies);
        default.personal_cookies = Some(own.iter().cloned().chain(of_preset).collect());
        // A cookie that is listed as personal may well be among the built-in ones.
        let is_listed = |ignored: &Glob| own.iter().any(|listed| listed.overlaps(ignored));
        default.ignore_cookies =
            tracking::COOKIES.iter().filter(|it| !is_listed(it)).cloned().collect();
    }
    let lifetime = |field: &Field| field.duration(Duration::ZERO..=YEAR);
    let cookies = keys.ignore_cookies.read(|list| names(list, &tracking::COOKIES))?;
    let rules = keys.rules.read(|list| list.items().iter().map(rule).collect())?;
    Ok(CacheSettings {
        default_ttl: keys.default_ttl.read(lifetime)?.unwrap_or(default.default_ttl),
        stale: keys.stale.read(lifetime)?.unwrap_or(default.stale),
        ignore_query: keys.ignore_query.read(ignored_query)?.unwrap_or(default.ignore_query),
        ignore_cookies: cookies.unwrap_or(default.ignore_cookies),
        ignore_headers: keys
            .ignore_headers
            .read(ignored_headers)?
            .unwrap_or(default.ignore_headers),
        fallback: keys.fallback.read(fallback)?.unwrap_or(default.fallback),
        compress: keys.compress.read(Field::boolean)?.unwrap_or(default.compress),
        rules: rules.unwrap_or(default.rules),
        ..default
    })
}

fn personal_cookies(list: &Field) -> Result<GlobSet> {
    match list.items().iter().find(|item| item.is_word("$default")) {
        Some(item) => Err(item.diagnostic(
            "this list has no `$default`",
            "Remove it. The cookies of the site's `app` are personal in any case.",
        )),
        None => names(list, &GlobSet::default()),
    }
}

fn ignored_headers(list: &Field) -> Result<GlobSet> {
    const NEEDED: [&str; 5] = ["authorization", "cookie", "host", "range", "accept-encoding"];
    let fix = "Write names alone, as in `[$default, X-Player-Session]`.";
    if list.scalar().is_some() {
        return Err(list.expected("a list", fix));
    }
    for item in list.items().iter().filter(|item| !item.is_word("$default")) {
        let pattern = item.text("a header's name", "X-Player-Session")?.to_ascii_lowercase();
        if pattern.starts_with('$') || pattern.parse::<HeaderName>().is_err() {
            return Err(item.expected("a header's name", fix));
        }
        if let Some(name) = NEEDED.iter().find(|name| Glob::new(&pattern).matches(name)) {
            return Err(item.diagnostic(
                format!("`{pattern}` matches the `{name}` header, which cannot be ignored"),
                "List only headers that change no response, such as a player's session number.",
            ));
        }
    }
    let names = names(list, &tracking::HEADERS)?;
    Ok(names.iter().map(|name| Glob::new(&name.as_str().to_ascii_lowercase())).collect())
}

fn fallback(field: &Field) -> Result<Fallback> {
    let choices =
        [("auto", Fallback::Auto), ("always", Fallback::Always), ("never", Fallback::Never)];
    field.keyword("a kind of fallback", &choices)
}

fn ignored_query(field: &Field) -> Result<IgnoredQuery> {
    if field.is_word("all") {
        Ok(IgnoredQuery::All)
    } else {
        names(field, &tracking::PARAMETERS).map(IgnoredQuery::Named)
    }
}

/// Patterns for the names of parameters, cookies or headers. `$default` stands for the built-in ones.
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
    let priorities = [("low", RulePriority::Low), ("high", RulePriority::High)];
    let query = keys.query.read(query_glob)?;
    let path = if query.is_some() {
        keys.path.get().cloned()
    } else {
        Some(keys.path.require("/news/*")?)
    };
    let rule = Rule {
        path: path.as_ref().map(path_glob).transpose()?,
        query,
        bypass: keys.bypass.read(Field::boolean)?.unwrap_or(false),
        ttl: keys.ttl.read(ttl)?,
        strip_set_cookie: keys.strip_set_cookie.read(Field::boolean)?.unwrap_or(false),
        ignore_query: keys.ignore_query.read(ignored_query)?,
        ignore_vary: keys
            .ignore_vary
            .or_empty()
            .items()
            .iter()
            .map(varied_field)
            .collect::<Result<_>>()?,
        priority: keys.priority.read(|field| field.keyword("a priority", &priorities))?,
    };
    let effects = [
        (&keys.ttl, rule.ttl.is_some()),
        (&keys.strip_set_cookie, rule.strip_set_cookie),
        (&keys.ignore_query, rule.ignore_query.is_some()),
        (&keys.ignore_vary, !rule.ignore_vary.is_empty()),
    ];
    match (rule.bypass, effects.into_iter().find(|&(_, set)| set)) {
        (true, Some((key, _))) => Err(key.get().unwrap_or(field).diagnostic(
            "this has no effect in a rule that bypasses the cache",
            format!("Keep either `bypass` or `{}`.", key.name),
        )),
        (false, None) if rule.priority.is_none() => Err(field.diagnostic(
            "this rule does nothing",
            "Add `bypass: true`, or one of `ttl`, `strip_set_cookie: true`, `ignore_query`, \
             `ignore_vary` and `priority`.",
        )),
        _ => Ok(rule),
    }
}

fn varied_field(field: &Field) -> Result<HeaderName> {
    match field.text("a header's name", "User-Agent")?.parse() {
        Ok(name) if name == ACCEPT_ENCODING => Err(field.diagnostic(
            "a visitor cannot read a coding that they do not accept",
            "Remove it. All spellings of `Accept-Encoding` share at most three copies.",
        )),
        Ok(name) => Ok(name),
        Err(_) => Err(field.expected("a header's name", "Write a list such as `[User-Agent]`.")),
    }
}

fn query_glob(field: &Field) -> Result<Glob> {
    let pattern = field.text("a query pattern", "s=*")?;
    Ok(Glob::new(pattern.strip_prefix('?').unwrap_or(pattern)))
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

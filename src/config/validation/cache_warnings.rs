//! Cache settings that are valid, but probably do not do what their author meant.

use floodway_http::policy::glob::{Glob, GlobSet};
use floodway_http::policy::presets::Preset;
use floodway_http::policy::rules::Rule;
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery};
use floodway_http::policy::url::Url;
use http::header::COOKIE;

use crate::config::sections::keys::Key;
use crate::config::sections::site::cache::{CacheKeys, RuleKeys};
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;

const ONLY_WILDCARD: &str = "Write each name or path by itself. The only wildcard is `*`.";

/// `field` is the `cache` section that `settings` were read from.
pub(super) fn of(settings: &CacheSettings, field: &Field) -> Result<Vec<Diagnostic>> {
    let keys = CacheKeys::of(field)?;
    let mut warnings = Vec::from_iter(dropped_defaults(&keys.ignore_query, "tracking parameters"));
    if !settings.names_its_cookies() {
        warnings.extend(dropped_defaults(&keys.ignore_cookies, "trackers' cookies"));
    }
    warnings.extend(dropped_defaults(&keys.ignore_headers, "players' headers"));
    for list in
        [&keys.ignore_query, &keys.ignore_cookies, &keys.personal_cookies, &keys.ignore_headers]
    {
        warnings.extend(useless_names(list));
    }
    warnings.extend(
        names(&keys.ignore_cookies)
            .filter_map(|(item, glob)| ignored_cookie(settings, &item, &glob)),
    );
    for (item, glob) in names(&keys.personal_cookies) {
        if settings.ignore_cookies.iter().any(|ignored| ignored.covers(&glob)) {
            let problem =
                format!("`{}` does nothing, since `ignore_cookies` has it too", glob.as_str());
            warnings.push(item.diagnostic(problem, "Remove it from one of the two."));
        }
    }
    warnings.extend(ignores_too_much(settings, &keys));
    for (index, field) in keys.rules.or_empty().items().iter().enumerate() {
        let (keys, rule) = (RuleKeys::of(field)?, &settings.rules[index]);
        warnings.extend(dropped_defaults(&keys.ignore_query, "tracking parameters"));
        warnings.extend(useless_names(&keys.ignore_query));
        warnings.extend(keys.path.get().zip(rule.path.as_ref()).and_then(useless_path));
        warnings.extend(unreached(&settings.rules[..index], rule, field));
        warnings.extend(breaks_sign_in(settings, index, field));
    }
    Ok(warnings)
}

fn names<'a>(list: &Key<'a>) -> impl Iterator<Item = (Field<'a>, Glob)> {
    let items = list.get().filter(|list| list.scalar().is_none()).map(Field::items);
    let named = |item: Field<'a>| {
        let name = item.text("", "").ok().filter(|name| *name != "$default")?;
        Some((item, Glob::new(name)))
    };
    items.into_iter().flatten().filter_map(named)
}

/// An empty list is taken to be meant.
fn dropped_defaults(list: &Key, what: &str) -> Option<Diagnostic> {
    let field = list.get().filter(|_| names(list).next().is_some())?;
    let keeps_them = |item: &Field| item.is_word("$default") || item.is_word("*");
    (!field.items().iter().any(keeps_them)).then(|| {
        let problem =
            format!("this list replaces the built-in {what}, which then reach the origin");
        field.diagnostic(problem, "Begin it with `$default` to keep them.")
    })
}

fn ignores_too_much(settings: &CacheSettings, keys: &CacheKeys) -> Option<Diagnostic> {
    match settings.preset {
        Some(Preset { title, .. }) if settings.ignore_query == IgnoredQuery::All => {
            let problem = format!(
                "{title} chooses pages by their query, so visitors would get the wrong ones"
            );
            Some(
                keys.ignore_query
                    .get()?
                    .diagnostic(problem, "List the parameters to ignore, after `$default`."),
            )
        }
        None if settings.personal_cookies.as_ref()?.iter().next().is_none() => {
            Some(keys.personal_cookies.get()?.diagnostic(
                "no cookie is personal, which breaks signing in if the site has any",
                "List its sessions' cookies, or set `app`.",
            ))
        }
        _ => None,
    }
}

fn useless_names(list: &Key) -> Vec<Diagnostic> {
    let useless = |(item, glob): (Field, Glob)| {
        let name = glob.as_str();
        let is_regex = name.starts_with(['^', '~'])
            || name.ends_with('$')
            || name.contains(['|', '(', '\\', '?'])
            || ["_.*", "-.*", ".+"].iter().any(|repeat| name.contains(repeat));
        let fix = match name.as_bytes() {
            [b'!', ..] => {
                "No pattern is an exception. `personal_cookies` lists what is personal, and `ignore_cookies` what is not."
            }
            _ if name.to_ascii_lowercase().starts_with("$def") => "Did you mean `$default`?",
            _ if is_regex => ONLY_WILDCARD,
            _ => return None,
        };
        Some(item.diagnostic(
            format!("`{name}` does nothing, since it is compared letter by letter"),
            fix,
        ))
    };
    names(list).filter_map(useless).collect()
}

fn useless_path((field, glob): (&Field, &Glob)) -> Option<Diagnostic> {
    let path = glob.as_str();
    let is_escape = |three: &[u8]| three[0] == b'%' && three[1..].iter().all(u8::is_ascii_hexdigit);
    let fix = if path.ends_with('$') || path.contains(['|', '\\']) {
        ONLY_WILDCARD
    } else if path.as_bytes().windows(3).any(is_escape) {
        "Write the letters themselves. A path is compared without its escapes."
    } else {
        return None;
    };
    Some(
        field.diagnostic(
            format!("`{path}` does nothing, since it is compared letter by letter"),
            fix,
        ),
    )
}

fn ignored_cookie(settings: &CacheSettings, item: &Field, glob: &Glob) -> Option<Diagnostic> {
    let name = glob.as_str();
    let may_overlap =
        |personal: &GlobSet| name.contains('*') || personal.iter().any(|it| it.overlaps(glob));
    let is_needed = |preset: &&Preset| {
        let tokens = preset.cookies.iter().filter(|cookie| cookie.contains("csrf"));
        // MediaWiki's pattern takes in other programs' cookies, which may well be ignored.
        let needed = preset.cookies.iter().take(1).chain(tokens);
        needed.map(|it| Glob::new(it.trim_start_matches('*'))).any(|it| glob.overlaps(&it))
    };
    if let Some(Preset { title, .. }) = settings.preset.filter(is_needed) {
        let problem = format!("`{name}` breaks signing in to {title}, which needs that cookie");
        Some(item.diagnostic(problem, "Remove it, or make it narrower."))
    } else if !settings.personal_cookies.as_ref().is_none_or(may_overlap) {
        Some(item.diagnostic(
            format!("`{name}` does nothing, since it is not among the personal cookies"),
            "Remove it.",
        ))
    } else {
        None
    }
}

fn unreached(earlier: &[Rule], rule: &Rule, field: &Field) -> Option<Diagnostic> {
    let covers = |first: &Rule| {
        let any_path = Glob::new("/*");
        let path = rule.path.as_ref().filter(|it| it.as_str() != "*").unwrap_or(&any_path);
        (matches_every_path(first) || first.path.as_ref().is_some_and(|it| it.covers(path)))
            && first
                .query
                .as_ref()
                .is_none_or(|it| rule.query.as_ref().is_some_and(|own| it.covers(own)))
    };
    let number = earlier.iter().position(covers)? + 1;
    let problem = format!("this rule does nothing, since rule {number} matches all its URLs first");
    Some(field.diagnostic(
        problem,
        "Only the first rule that matches applies, so put this one before it.",
    ))
}

fn matches_every_path(rule: &Rule) -> bool {
    rule.path.as_ref().is_none_or(|path| path.covers(&Glob::new("/*")))
}

fn breaks_sign_in(settings: &CacheSettings, index: usize, field: &Field) -> Option<Diagnostic> {
    let rule = &settings.rules[index];
    if rule.ignore_vary.contains(&COOKIE) {
        let problem = "this rule breaks signing in: a page that says `public` or `s-maxage` would also go to signed-in visitors";
        return Some(
            field.diagnostic(problem, "Remove `Cookie`. It never costs anonymous visitors a copy."),
        );
    }
    let has_exceptions = settings.rules[..index].iter().any(|earlier| earlier.bypass);
    let is_for_all = matches_every_path(rule) && rule.query.is_none() && !has_exceptions;
    if is_for_all && rule.strip_set_cookie {
        return Some(field.diagnostic(
            "this rule breaks signing in, or any form that needs a cookie, since it strips their cookies too",
            "Narrow the rule's `path`, or put rules with `bypass: true` before it. With `app`, it is not needed.",
        ));
    }
    let preset = settings.preset?;
    let fix = "Narrow the rule's `path`. To keep all pages longer, set `default_ttl`.";
    if is_for_all && rule.ttl.is_some() {
        let problem = format!(
            "this rule also caches the pages that {} marks as uncacheable, which breaks signing in or paying on a page of the site's own",
            preset.title
        );
        return Some(field.diagnostic(problem, fix));
    }
    let is_opened = |page: &&&str| {
        Url::parse(&format!("http://site{page}")).is_some_and(|url| {
            let is_kept_by_preset = CacheSettings::of_app(preset).bypasses(&url);
            settings.rule(&url).is_some_and(|first| std::ptr::eq(first, rule))
                && !settings.bypasses(&url)
                && (rule.strip_set_cookie || is_kept_by_preset)
        })
    };
    let page = preset.sign_in.iter().find(is_opened)?;
    let problem =
        format!("this rule breaks signing in to {}, since it lets {page} be cached", preset.title);
    Some(field.diagnostic(problem, fix))
}

//! A site's `waiting_room` and `pages`.

use std::time::Duration;

use floodway_proxies::pages::{Pages, Placeholder, Template, UnknownPlaceholder};

use crate::config::encoding;
use crate::config::sections::keys::section;
use crate::config::yaml::diagnostic::{Result, did_you_mean};
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{DAY, SECOND};

section!(WaitingRoomKeys at "sites.<host>.waiting_room": session);
section!(PagesKeys at "sites.<host>.pages": waiting, error);

const DEFAULT_SESSION: Duration = Duration::from_mins(5);
/// Everyone in line gets the waiting page again and again, so it must not fill the link.
const MAX_PAGE: usize = 64 << 10;

/// Returns how long an unused pass lasts, or `None` if the room is off.
pub(crate) fn session(field: &Field) -> Result<Option<Duration>> {
    match field.boolean() {
        Ok(is_on) => return Ok(is_on.then_some(DEFAULT_SESSION)),
        Err(_) if field.is_word("auto") => return Ok(Some(DEFAULT_SESSION)),
        Err(_) if field.scalar().is_some() => {
            return Err(field.expected("a setting", "Write `auto`, `off` or `{session: 5m}`."));
        }
        Err(_) => {}
    }
    let session = WaitingRoomKeys::of(field)?.session.read(|it| it.duration(SECOND..=DAY))?;
    Ok(Some(session.unwrap_or(DEFAULT_SESSION)))
}

/// Checks `pages`, and opens no file.
pub(crate) fn check_pages(field: &Field, has_room: bool) -> Result<()> {
    let keys = PagesKeys::of(field)?;
    keys.error.read(Field::path)?;
    match keys.waiting.get() {
        Some(page) if !has_room => Err(page.diagnostic(
            "this has no effect, since `waiting_room` is off",
            "Remove this key, or turn the room on.",
        )),
        _ => keys.waiting.read(Field::path).map(drop),
    }
}

pub(crate) fn load_pages(field: &Field) -> Result<Pages> {
    let keys = PagesKeys::of(field)?;
    Ok(Pages {
        waiting: keys.waiting.read(|it| template(it, &Placeholder::OF_WAITING_PAGE))?,
        error: keys.error.read(|it| template(it, &Placeholder::OF_ERROR_PAGE))?,
    })
}

fn template(field: &Field, known: &[Placeholder]) -> Result<Template> {
    let path = field.path()?;
    let fail =
        |problem: String, fix: &str| field.diagnostic(format!("{} {problem}", path.display()), fix);
    let page = encoding::read(&path).map_err(|error| {
        let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
        fail(format!("cannot be read: {error}"), fix)
    })?;
    if let Some(at) = page.find(['\u{fffd}', '\0']) {
        let line = 1 + page[..at].matches('\n').count();
        return Err(fail(format!("is not UTF-8 text, in line {line}"), "Save it as UTF-8."));
    }
    if page.trim().is_empty() {
        return Err(fail("is empty".into(), "Write the page in it, or remove this key."));
    }
    if page.len() > MAX_PAGE {
        let problem = format!("is larger than {} KiB", MAX_PAGE >> 10);
        return Err(fail(problem, "Move its images and styles to files that the pool can cache."));
    }
    Template::parse(&page, known).map_err(|UnknownPlaceholder { name, line }| {
        let names = known.iter().map(|placeholder| placeholder.name());
        let all = Vec::from_iter(names.clone().map(|name| format!("{{{{{name}}}}}"))).join(", ");
        let fix =
            did_you_mean(&name, names).unwrap_or_else(|| format!("This page can have {all}."));
        fail(format!("has the unknown placeholder `{{{{{name}}}}}` in line {line}"), &fix)
    })
}

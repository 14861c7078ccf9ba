//! Which application a site runs, and whether its `app` says so.

use floodway_http::policy::presets::{self, Preset};

use super::{Visit, remedy};
use crate::cli::doctor::clients::browser::Page;
use crate::cli::doctor::findings::Finding;
use crate::config::Site;

/// The first page that shows a sign of an application decides.
pub(super) fn recognise<'a>(mut pages: impl Iterator<Item = &'a Page>) -> Option<&'static Preset> {
    pages.find_map(|page| {
        let fields = page.headers.values().map(|value| value.as_bytes());
        let texts = Vec::from_iter(fields.chain([&page.body[..]]).map(String::from_utf8_lossy));
        let is_shown = |sign: &&&str| texts.iter().any(|text| text.contains(**sign));
        let signs =
            presets::ALL.map(|preset| (preset.signs.iter().filter(is_shown).count(), preset));
        signs
            .into_iter()
            .filter(|&(count, _)| count > 0)
            .max_by_key(|&(count, _)| count)
            .map(|it| it.1)
    })
}

pub(super) fn check(
    recognised: Option<&'static Preset>,
    visit: &Visit,
    site: &Site,
) -> Option<Finding> {
    let Some(preset @ Preset { name, title, .. }) = recognised.filter(|_| site.origin.is_some())
    else {
        // Django leaves no sign on a page without a form.
        let Preset { title, .. } =
            site.cache.preset.filter(|preset| **preset != presets::DJANGO)?;
        return Some(Finding::warning(
            format!("Its `app` says {title}, but its pages show no sign of that."),
            "If it runs something else, remove `app`, or its own sessions will not count as personal.",
        ));
    };
    Some(match site.cache.preset {
        Some(set) if set.name == *name => {
            Finding::good(format!("It runs {title}, as its `app` says."))
        }
        Some(set) => Finding::warning(
            format!("It seems to run {title}, but its `app` is {}.", set.name),
            format!("Write `app: {name}`, or its editors may get the public pages."),
        ),
        None if site.cache.names_its_cookies() => return None,
        None => Finding::warning(
            format!(
                "It runs {title}, but has no `app`. So any cookie, such as a consent banner's, takes a visitor to the origin."
            ),
            remedy::name_the_app(preset, visit),
        ),
    })
}

//! Which of a release's files, or which of its rules, a path means.

use std::sync::Arc;

use floodway_http::policy::acme;
use floodway_http::refusal::Refusal;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES};
use percent_encoding::utf8_percent_encode;
use tokio::time::Instant;

use super::rules::{Action, Match, Overrides, STRICT, Target};
use super::{Activation, PublishedFile, Release, RuleFiles, Rules, nfc};

const INDEX_PAGES: [&str; 2] = ["index.html", "index.htm"];
const NOT_FOUND_PAGE: &str = "404.html";
/// How many folders deep a [`NOT_FOUND_PAGE`] is looked for.
const MAX_NOT_FOUND_DEPTH: usize = 8;
/// Linux's `PATH_MAX`, so no file has a longer path. It bounds what matching the rules can cost.
const MAX_PATH_BYTES: usize = 4096;

/// What a release has for a request.
pub(crate) enum Lookup {
    File(File),
    /// With the value of `Location`.
    Redirect(StatusCode, String),
    /// A rule's error status, for which the release has no page.
    Status(StatusCode),
    Refused(Refusal),
}

pub(crate) struct File {
    pub(super) release: Arc<dyn Release>,
    pub(super) published: PublishedFile,
    pub(super) status: StatusCode,
    pub(super) overrides: Overrides,
}

/// One request's search through the release that is being served.
pub(super) struct Resolver<'a> {
    pub activation: &'a Activation,
    pub now: Instant,
    /// Its path has not been normalised to NFC yet.
    pub target: Target<'a>,
    pub has_origin: bool,
}

impl Resolver<'_> {
    /// `None` leaves the request to the site's origin.
    pub(super) fn run(&self) -> Option<Lookup> {
        match self.activation.release.routing() {
            Some(rules) if self.target.path.len() <= MAX_PATH_BYTES => self.by_rules(rules),
            _ => self.by_exact_name(),
        }
    }

    /// How a release that has no [`Rules`] is served.
    fn by_exact_name(&self) -> Option<Lookup> {
        let (path, file) = (self.target.path, |name: &str| file(&self.activation.release, name));
        let found = if path.ends_with('/') { index_of(path, file) } else { file(&path[1..]) };
        found
            .map(Lookup::File)
            .or_else(|| self.with_slash(file))
            .or_else(|| self.old_asset(&path[1..]).map(Lookup::File))
            .or_else(|| self.not_found(|| file(NOT_FOUND_PAGE)))
    }

    fn by_rules(&self, rules: &Rules) -> Option<Lookup> {
        let path = nfc(self.target.path);
        let target = Target { path: &path, ..self.target };
        let other_paths = if rules.is_empty() { Vec::new() } else { self.other_paths(&path) };
        let hiding = other_paths.iter().find_map(|other| {
            let rule = rules.redirect(Target { path: other, ..target })?;
            // A rule for `/*.html` is about those URLs, and not about the pages.
            let is_about_the_page = rule.is_literal || other.len() < path.len();
            (rule.is_forced && rule.status.is_client_error() && is_about_the_page).then_some(rule)
        });
        // A rule for `/*` must not keep the origin from renewing its certificate.
        let rule = hiding.or_else(|| rules.redirect(target)).filter(|_| !acme::is_http_01(&path));
        let current = || self.current(rules, target);
        let mut found = match rule {
            Some(rule) if rule.is_forced => self.apply_rule(rule),
            Some(rule) if rule.is_literal => current().or_else(|| self.apply_rule(rule)),
            Some(rule) => current().or_else(|| self.earlier()).or_else(|| self.apply_rule(rule)),
            None => current().or_else(|| self.earlier()),
        }
        .or_else(|| self.not_found(|| self.nearest_not_found_page()))?;
        if let Lookup::File(file) = &mut found {
            file.overrides = rules.headers(target, &other_paths);
            // These were written for the file that is missing, and not for an error page.
            if file.status != StatusCode::OK {
                file.overrides.leave_alone(&[CACHE_CONTROL, CONTENT_TYPE, EXPIRES]);
            }
        }
        Some(found)
    }

    /// Where else the file at `path` is served: `/blog` and `/blog.html` are one page, and so are
    /// `/docs/` and `/docs/index.html`.
    fn other_paths(&self, path: &str) -> Vec<String> {
        let release = &self.activation.release;
        let name_at =
            |path: &str| page_at(path, |name| release.file(name).map(|_| format!("/{name}")));
        let Some(name) = name_at(path) else { return Vec::new() };
        let endings = INDEX_PAGES.iter().chain(&[".html", ""]);
        let paths = endings.filter_map(|ending| name.strip_suffix(ending));
        let is_the_same = |other: &&str| *other != path && name_at(other).as_ref() == Some(&name);
        paths.filter(is_the_same).map(String::from).collect()
    }

    /// Looks in the current release, also with a trailing slash added or removed.
    fn current(&self, rules: &Rules, target: Target) -> Option<Lookup> {
        let (path, file) = (self.target.path, |name: &str| self.file(name));
        if let Some(page) = page_at(path, file) {
            return Some(Lookup::File(page));
        }
        let (other, page) = match path.strip_suffix('/') {
            None => {
                let folder = format!("{path}/");
                let index = index_of(&folder, file)?;
                (folder, index)
            }
            // An origin may well have a `/news/` of its own beside the release's `news.html`.
            Some(page) if page.is_empty() || self.has_origin => return None,
            Some(page) => (page.into(), file(&format!("{}.html", &page[1..]))?),
        };
        // A rule that forces this spelling would send the visitor straight back.
        let rule = rules.redirect(Target { path: &nfc(&other), ..target });
        let leads_back = rule.is_some_and(|rule| rule.is_forced && rule.status.is_redirection());
        Some(if leads_back { Lookup::File(page) } else { self.moved_to(&other) })
    }

    /// Looks in the release before.
    fn earlier(&self) -> Option<Lookup> {
        let name = &self.target.path[1..];
        // An earlier version of Floodway has published these as ordinary files.
        if [RuleFiles::REDIRECTS, RuleFiles::HEADERS, RuleFiles::WORKER].contains(&name) {
            return None;
        }
        self.old_asset(name).or_else(|| self.old_asset(&nfc(name))).map(Lookup::File)
    }

    fn apply_rule(&self, Match { action, status, .. }: Match) -> Option<Lookup> {
        let page = match action {
            Action::Redirect(location) => return Some(Lookup::Redirect(status, location)),
            Action::Rewrite(path) => rewrite_to(&path, |name| self.file(name)),
        };
        if status == StatusCode::OK {
            return page.map(Lookup::File);
        }
        let page = page.or_else(|| self.nearest_not_found_page());
        Some(page.map_or(Lookup::Status(status), |page| Lookup::File(File { status, ..page })))
    }

    /// A file of the current release, which lists each one under its name in NFC too.
    fn file(&self, name: &str) -> Option<File> {
        let release = &self.activation.release;
        file(release, name)
            .or_else(|| Some(nfc(name)).filter(|it| it != name).and_then(|it| file(release, &it)))
    }

    fn old_asset(&self, name: &str) -> Option<File> {
        let (before, _) =
            self.activation.fallback.as_ref().filter(|(_, until)| self.now < *until)?;
        file(before, name).filter(|file| !is_page(&file.published))
    }

    /// The relative links of a folder's index page work only if its URL ends with a slash.
    fn with_slash(&self, file: impl Fn(&str) -> Option<File>) -> Option<Lookup> {
        let folder = format!("{}/", self.target.path);
        index_of(&folder, file).map(|_| self.moved_to(&folder))
    }

    /// The location is made from the decoded path. The visitor's own spelling, such as
    /// `//host/../docs`, could lead to another site.
    fn moved_to(&self, path: &str) -> Lookup {
        let mut location = utf8_percent_encode(path, STRICT).to_string();
        location.extend(self.target.query.map(|query| format!("?{query}")));
        Lookup::Redirect(StatusCode::MOVED_PERMANENTLY, location)
    }

    fn nearest_not_found_page(&self) -> Option<File> {
        let path = self.target.path;
        let slashes = Vec::from_iter(path.match_indices('/').take(1 + MAX_NOT_FOUND_DEPTH));
        let mut folders = slashes.into_iter().rev().map(|(at, _)| &path[1..at + 1]);
        folders.find_map(|folder| self.file(&format!("{folder}{NOT_FOUND_PAGE}")))
    }

    fn not_found(&self, page: impl FnOnce() -> Option<File>) -> Option<Lookup> {
        (!self.has_origin).then(|| match page() {
            Some(page) => Lookup::File(File { status: StatusCode::NOT_FOUND, ..page }),
            None => Lookup::Refused(Refusal::NotInRelease),
        })
    }
}

/// The file that is served at `path` itself. `file` looks one up by its name.
pub(super) fn page_at<T>(path: &str, file: impl Fn(&str) -> Option<T> + Copy) -> Option<T> {
    if path.ends_with('/') {
        return index_of(path, file);
    }
    file(&path[1..]).or_else(|| file(&format!("{}.html", &path[1..])))
}

/// The file that a rewrite to `path` serves, for which a trailing slash makes no difference.
pub(super) fn rewrite_to<T>(path: &str, file: impl Fn(&str) -> Option<T> + Copy) -> Option<T> {
    page_at(path, file).or_else(|| match path.strip_suffix('/') {
        Some("") => None,
        Some(page) => page_at(page, file),
        None => index_of(&format!("{path}/"), file),
    })
}

/// `folder` begins and ends with a slash.
fn index_of<T>(folder: &str, file: impl Fn(&str) -> Option<T>) -> Option<T> {
    INDEX_PAGES.iter().find_map(|page| file(&format!("{}{page}", &folder[1..])))
}

fn file(release: &Arc<dyn Release>, name: &str) -> Option<File> {
    let (published, overrides) = (release.file(name)?.clone(), Overrides::default());
    Some(File { release: release.clone(), published, status: StatusCode::OK, overrides })
}

fn is_page(file: &PublishedFile) -> bool {
    ["text/html", "application/xhtml+xml"].iter().any(|page| file.media_type.starts_with(page))
}

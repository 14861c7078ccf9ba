//! Turns a sitemap's locations into URLs that the pool serves, and records why any are left out.

use std::collections::BTreeSet;

use url::Url;

use crate::cli::common::site_url::{SiteUrl, find_site};
use crate::config::Config;
use crate::sitemap::Kind;

/// How many different causes for leaving URLs out are listed.
const MAX_LISTED: usize = 20;

pub(super) struct Locations<'a> {
    config: &'a Config,
    /// The URL of the sitemap that the operator named. It shows how visitors reach the site.
    first_sitemap: Option<Url>,
    left_out: usize,
    causes: Vec<String>,
    /// Hosts that are listed with https, and have no `tls`.
    without_tls: BTreeSet<String>,
}

impl<'a> Locations<'a> {
    pub(super) fn new(config: &'a Config, first_sitemap: Option<Url>) -> Self {
        let (causes, without_tls) = Default::default();
        Self { config, first_sitemap, left_out: 0, causes, without_tls }
    }

    /// `base` is the URL of the sitemap that has `location`.
    pub(super) fn resolve(
        &mut self,
        location: &str,
        base: Option<&Url>,
        kind: Kind,
    ) -> Option<SiteUrl> {
        let why = match self.absolute(location, base) {
            Ok(page) => return Some(self.as_served(page)),
            Err(why) if kind == Kind::Sitemaps => format!("the sitemap {location:?}: {why}"),
            Err(why) => why,
        };
        self.left_out += 1;
        if self.causes.len() < MAX_LISTED && !self.causes.contains(&why) {
            self.causes.push(why);
        }
        None
    }

    pub(super) fn warnings(&self, pages: &[SiteUrl]) -> Vec<String> {
        let left_out = (self.left_out > 0).then(|| {
            format!("left out {} of the URLs:\n  {}", self.left_out, self.causes.join("\n  "))
        });
        let without_tls = self.without_tls.iter().map(|host| {
            format!("{host} has no `tls`, so its https:// URLs are warmed at http:// only")
        });
        let named = self.first_sitemap.as_ref().and_then(Url::host_str);
        let named = named.filter(|&host| !pages.iter().any(|it| it.url.host_str() == Some(host)));
        let other_name = named.zip(pages.first().and_then(|it| it.url.host_str())).map(|(named, listed)| {
            format!(
                "the sitemap lists {listed}, and no page of {named}; each name has its own copies"
            )
        });
        left_out.into_iter().chain(without_tls).chain(other_name).collect()
    }

    fn absolute(&self, location: &str, base: Option<&Url>) -> Result<SiteUrl, String> {
        if location.is_empty() {
            return Err("a location is empty".into());
        }
        if location.split_once(' ').is_some_and(|(word, _)| !word.contains(['/', '.'])) {
            return Err(format!("{location:?} is not a URL"));
        }
        // As a relative URL, `www.example.org/news` would be a page in a folder of that name.
        let start = location.split(['/', ':', '?']).next().unwrap_or_default();
        let begins_with_a_site = start.contains('.') && find_site(self.config, start).is_ok();
        let url = if begins_with_a_site || Url::parse(location).is_ok() {
            location.into()
        } else {
            let base = base.cloned().or_else(|| self.only_site());
            let base =
                base.ok_or("a relative URL in a file names no site; give the sitemap's URL")?;
            String::from(base.join(location).map_err(|why| format!("{location:?}: {why}"))?)
        };
        SiteUrl::parse(self.config, &url).map_err(|why| why.to_string())
    }

    fn only_site(&self) -> Option<Url> {
        let sites = &self.config.sites;
        let (name, site) = sites.first_key_value().filter(|_| sites.len() == 1)?;
        Url::parse(&format!("{}://{name}/", if site.https { "https" } else { "http" })).ok()
    }

    /// Gives the URL the scheme that visitors use, since each scheme has its own copies. An
    /// application behind a proxy often does not know that scheme, and lists the wrong one.
    fn as_served(&mut self, mut page: SiteUrl) -> SiteUrl {
        let has_tls = self.config.sites[&page.site].https;
        let is_listed_secure = page.url.scheme() == "https";
        let is_read_secure = self
            .first_sitemap
            .as_ref()
            .is_some_and(|first_sitemap| first_sitemap.scheme() == "https");
        if is_listed_secure && !has_tls {
            self.without_tls.insert(page.site.to_string());
        }
        let is_secure = has_tls && (is_listed_secure || is_read_secure);
        // Neither can fail for an http or https URL.
        let _ = page.url.set_scheme(if is_secure { "https" } else { "http" });
        let _ = page.url.set_port(None);
        page
    }
}

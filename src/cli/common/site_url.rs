//! Matches the sites and URLs that an operator types with the pool's sites.

use floodway_overlay::names::SiteName;
use url::{Position, Url};

use crate::cli::UsageError;
use crate::config::{Config, choose_from};

/// A URL of one of the pool's sites, spelled as a browser would send it.
#[derive(Clone, Debug)]
pub(crate) struct SiteUrl {
    pub(crate) site: SiteName,
    pub(crate) url: Url,
}

impl SiteUrl {
    pub(crate) fn parse(config: &Config, text: &str) -> Result<Self, UsageError> {
        let text = text.trim();
        let bad = |why: &dyn std::fmt::Display| {
            UsageError(format!(
                "{text:?} is not a URL ({why}); write one such as http://www.example.org/news"
            ))
        };
        if text.starts_with('/') {
            return Err(bad(&"it names no site"));
        }
        let has_scheme = text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'));
        let mut url = Url::parse(&format!("{}{text}", if has_scheme { "" } else { "http://" }))
            .map_err(|why| bad(&why))?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(bad(&"it is neither http nor https"));
        }
        url.set_fragment(None);
        Ok(Self { site: find_site(config, url.host_str().unwrap_or_default())?, url })
    }

    /// The request target: the path and the query.
    pub(crate) fn target(&self) -> &str {
        &self.url[Position::BeforePath..]
    }
}

/// Returns the site that has this name or alias.
pub(crate) fn find_site(config: &Config, name: &str) -> Result<SiteName, UsageError> {
    let wanted = name.parse::<SiteName>().ok();
    let names = config.sites.iter().flat_map(|(site, rest)| {
        std::iter::once(site).chain(&rest.aliases).map(move |name| (name, site))
    });
    let found = names.clone().find(|(name, _)| Some(*name) == wanted.as_ref());
    found.map(|(_, site)| site.clone()).ok_or_else(|| {
        let known: Vec<_> = names.map(|(name, _)| name.as_str()).collect();
        UsageError(format!("the pool has no site {name:?}. {}", choose_from(name, &known)))
    })
}

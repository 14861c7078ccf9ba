//! A purge that names copies by a prefix or a tag, and so has to look at each of them.

use floodway_http::policy::url::Url;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{Tags, has_tag};

/// It is also stored, so its layout is part of the format on disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ban {
    /// `None` stands for all.
    pub hosts: Option<Vec<String>>,
    pub prefixes: Vec<String>,
    pub tags: Tags,
}

impl Ban {
    /// Names every copy of these hosts.
    pub(crate) fn of_whole(hosts: Option<Vec<String>>) -> Self {
        Self { hosts, prefixes: vec![String::new()], tags: Tags::default() }
    }

    pub(crate) fn is_for(&self, host: &str) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.iter().any(|it| it == host))
    }

    /// Whether a prefix names this URL.
    pub(crate) fn covers(&self, url: &Url) -> bool {
        self.is_for(url.host()) && self.prefixes.iter().any(|it| url.target().starts_with(it))
    }

    pub(super) fn names(&self, url: &Url, response: &HeaderMap) -> bool {
        self.covers(url) || self.is_for(url.host()) && has_tag(response, &self.tags)
    }
}

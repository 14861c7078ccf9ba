//! The keys under which published files are stored, and the version of a new write.

use floodway_overlay::content::ContentHash;
use floodway_overlay::names::SiteName;
use floodway_store::entry::Version;
use floodway_store::key::Key;

use crate::process::wall_time;

/// What the keys of all published files begin with.
pub(crate) const RELEASES_PREFIX: &str = "releases/";

/// What the keys of one site's published files begin with.
pub(crate) fn site_prefix(site: &SiteName) -> String {
    format!("{RELEASES_PREFIX}{site}/")
}

pub(crate) fn file_key(site: &SiteName, file: ContentHash) -> Key {
    format!("{}{file}", site_prefix(site)).parse().expect("a site's name and a hash make a key")
}

pub(crate) fn new_version() -> Version {
    Version::new(wall_time(), rand::random())
}

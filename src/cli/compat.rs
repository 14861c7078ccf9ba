//! Old names, until their users have moved to the new ones.

#[allow(unused_imports)]
pub(super) mod target {
    pub(crate) use crate::cli::common::site_url::{SiteUrl as Page, find_site as site};
}

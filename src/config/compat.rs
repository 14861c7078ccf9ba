//! Old names, until their users have moved to the new ones.

#![allow(dead_code, non_upper_case_globals, unused_imports)]

pub(crate) use super::sections::notify::WebhookFormat as Format;
pub(crate) use super::sections::pool::FilesToLoad as Needs;
pub(crate) use super::sections::secret::permissions_warning as exposure;

impl Needs<'_> {
    pub(crate) const Overlay: Self = Self::SecretOnly;
}

//! What several commands share. Every other module in `cli` is a command.
//!
//! - [`site_url`] matches the sites and URLs that an operator types with the pool's sites.

pub(crate) mod site_url;

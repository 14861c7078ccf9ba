//! The checks, in the order of the report.
//!
//! - For the pool: [`nodes`] with their [`clocks`], [`ports`], [`delegation`] and the [`store`].
//! - For each site: [`steering`], [`front_page`], [`costs`], [`mirror`] and [`certificates`]. `front_page` also
//!   runs [`status_pages`] and a [`visit`], which depend on what it finds.

pub(crate) mod certificates;
pub(crate) mod clocks;
pub(crate) mod costs;
pub(crate) mod delegation;
pub(crate) mod front_page;
pub(crate) mod mirror;
pub(crate) mod nodes;
pub(crate) mod ports;
mod status_pages;
pub(crate) mod steering;
pub(crate) mod store;
mod visit;

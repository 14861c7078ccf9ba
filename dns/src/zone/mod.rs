//! The zones that this server answers for.
//!
//! - `catalog` holds all zones, and `records` holds and searches one.
//! - `dynamic` has the addresses of sites, which change when a site diverts.
//! - `cname_chain` follows a name through CNAME and DNAME records.
//! - `build` makes the catalog, and `flatten` turns providers' aliases into records for it.
//! - `lint` finds likely mistakes in a zone file.
//! - `delegation` lists the records that the parent zones need.

mod build;
pub(crate) mod catalog;
pub(crate) mod cname_chain;
mod delegation;
pub(crate) mod dynamic;
mod flatten;
mod lint;
pub(crate) mod records;

pub use self::build::CatalogError;
pub use self::catalog::{Catalog, Node, Site};
pub use self::delegation::Delegation;

//! Reads YAML so that every value can be traced to its line. Nothing here knows the pool file's
//! keys.
//!
//! - [`tree`] parses the text, and [`syntax`] explains why a text is not YAML.
//! - A [`field`] is one value in the tree. [`quantity`] reads it as a duration, a size and so on.
//! - A [`diagnostic`] is an error or a warning, with its position and its fix.

pub(crate) mod diagnostic;
pub(crate) mod field;
pub(crate) mod quantity;
mod syntax;
pub(crate) mod tree;

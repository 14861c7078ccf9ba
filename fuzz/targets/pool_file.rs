//! The pool file's encoding, syntax and quantities.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../src/config/check.rs"]
mod check;
#[path = "../../src/config/diagnostic.rs"]
mod diagnostic;
#[path = "../../src/config/field.rs"]
mod field;
#[path = "../../src/config/keys.rs"]
mod keys;
#[path = "../../src/config/quantity.rs"]
mod quantity;
#[path = "../../src/config/syntax.rs"]
mod syntax;
#[path = "../../src/config/text.rs"]
mod text;
#[path = "../../src/config/tree.rs"]
mod tree;

floodway_fuzz::target!(check::pool_file);

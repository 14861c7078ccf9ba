//! The pool file's encoding, syntax and quantities.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../src/config/check.rs"]
mod check;
#[path = "../../src/config/encoding.rs"]
mod encoding;
#[path = "../../src/config/yaml/mod.rs"]
mod yaml;

floodway_fuzz::target!(check::pool_file);

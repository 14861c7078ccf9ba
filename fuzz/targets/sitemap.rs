//! Sitemaps.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../src/cli/warm/sitemap/check.rs"]
mod check;
#[path = "../../src/config/encoding.rs"]
mod config;
#[path = "../../src/cli/warm/sitemap/listing/mod.rs"]
mod listing;

floodway_fuzz::target!(check::sitemap);

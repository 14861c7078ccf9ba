//! Sitemaps.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../src/sitemap/check.rs"]
mod check;
#[path = "../../src/config/encoding.rs"]
mod config;
#[path = "../../src/sitemap/mod.rs"]
mod sitemap;

floodway_fuzz::target!(check::sitemap);

//! The `Range` field.

#![no_main]

floodway_fuzz::target!(floodway_http::checks::range);

//! A release's `_redirects` and `_headers`.

#![no_main]

floodway_fuzz::target!(floodway_proxies::checks::rule_files);

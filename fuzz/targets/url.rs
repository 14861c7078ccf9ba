//! URLs, `Location` and `Host`.

#![no_main]

floodway_fuzz::target!(floodway_http::checks::url);

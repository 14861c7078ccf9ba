//! The bytes of an HTTP/1 connection, which must be answered as hyper alone answers them.

#![no_main]

floodway_fuzz::target!(floodway_proxies::checks::http1);

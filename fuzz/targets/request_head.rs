//! The bytes of an HTTP/1 request, as the listener watches them arrive.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../proxies/src/server/head/check.rs"]
mod check;
#[path = "../../proxies/src/server/head/mod.rs"]
mod head;

use head::Head;

floodway_fuzz::target!(check::request_head);

//! A web server's access log.

#![no_main]
#![allow(dead_code, reason = "the check uses only the parsing in these files")]

#[path = "../../src/node/monitor/log/check.rs"]
mod check;
#[path = "../../src/node/monitor/log/entry.rs"]
mod entry;
#[path = "../../src/node/monitor/log/format/mod.rs"]
mod format;
#[path = "../../src/node/monitor/log/lines.rs"]
mod lines;

floodway_fuzz::target!(check::access_log);

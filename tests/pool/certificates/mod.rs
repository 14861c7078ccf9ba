//! Certificates: ordered from a real ACME server, followed in files, and left to the origin.

mod files;
mod ordered;
mod origins_own;
mod pebble;
mod resolver;

//! Certificates by ACME.
//!
//! [`orders`] has those that the pool orders, from the real server in [`pebble`], which asks
//! [`resolver`]. [`origin_http_01`] has an origin that orders its own.

mod orders;
mod origin_http_01;
mod pebble;
mod resolver;

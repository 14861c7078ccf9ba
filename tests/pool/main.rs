//! Tests of real pools: `floodway` processes on loopback, in front of a scripted origin.
//!
//! They are one binary so that they link once. [`kit`] has what it takes to write another.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

#[path = "../common/mod.rs"]
mod common;
mod kit;

mod cache;
mod caching;
mod certificates;
mod demo;
mod diverting;
mod doctor;
mod exhaustion;
mod membership;
mod monitor;
mod names;
mod observing;
mod operating;
mod peers;
mod placing;
mod privacy;
mod publishing;
mod reloading;
mod sharing;
mod stopping;
mod storing;
mod work;

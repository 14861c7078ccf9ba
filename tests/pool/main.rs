//! Tests of real pools: `floodway` processes on loopback, in front of a scripted origin.
//!
//! Each module tests the feature of its name. They are one binary so that they are linked once.
//! [`kit`] has what it takes to write another test.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

#[path = "../common/mod.rs"]
mod common;
mod kit;

mod acme;
mod blocked_log;
mod cache;
mod certificate_files;
mod commands;
mod demo;
mod divert;
mod dns;
mod doctor;
mod egress;
mod exhaustion;
mod fill;
mod handover;
mod membership;
mod mirror;
mod observability;
mod origin_limit;
mod peer;
mod placement;
mod publish;
mod purge;
mod reload;
mod restart;
mod shutdown;
mod steering;
mod store;
mod waiting_room;
mod warm;

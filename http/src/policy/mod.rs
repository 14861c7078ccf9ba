//! What may be cached, for how long and for whom. Nothing here does any I/O.
//!
//! | Question | Modules |
//! | --- | --- |
//! | What does a header field say? | [`fields`], [`directives`] |
//! | What has the operator set? | [`settings`], [`rules`] and [`presets`], with [`glob`] patterns and [`tracking`] lists |
//! | What is a request's cache key? | [`url`], [`escapes`] |
//! | Is the visitor anonymous? | [`privacy`], [`cookies`] |
//! | May a response be shared? | [`sharing`], and [`bypass`] for the reasons why not |
//! | How old is it, and how long does it live? | [`freshness`], [`clock_skew`] |
//! | Which requests does a copy match? | [`vary`], [`coding`] |
//! | May it be compressed? | [`compressible`] |
//! | Does a visitor get all of it, a part or a 304? | [`conditional`], [`range`] |
//!
//! [`acme`], [`alt_svc`], [`handover`] and [`purge_request`] each hold the rules of one feature.

pub mod acme;
pub mod alt_svc;
pub mod bypass;
pub mod clock_skew;
pub mod coding;
pub mod compressible;
pub mod conditional;
pub mod cookies;
pub mod directives;
pub mod escapes;
pub mod fields;
#[cfg(any(test, feature = "checks"))]
pub mod fixtures;
pub mod freshness;
pub mod glob;
pub mod handover;
pub mod navigation;
pub mod presets;
pub mod privacy;
pub mod purge_request;
pub mod range;
pub mod rules;
pub mod settings;
pub mod sharing;
pub mod tracking;
pub mod url;
pub mod vary;

//! The cache in front of a site.
//!
//! - What it keeps: [`basics`], [`defaults`], [`keys`], [`rules`], [`privacy`], [`cookies`],
//!   [`large_files`], [`parts`] and [`memfd`].
//! - For how long: [`revalidation`], [`renewal`], [`invalidation`], [`failures`] and
//!   [`persistence`].
//! - Towards visitors: [`ranges`], [`compression`], [`https`], [`limits`] and [`access_log`].
//! - Towards the origin: [`upstream`], and [`pass`] for what cannot be shared.

mod access_log;
mod basics;
mod compression;
mod cookies;
mod defaults;
mod failures;
mod https;
mod invalidation;
mod keys;
mod large_files;
mod limits;
mod memfd;
mod parts;
mod pass;
mod persistence;
mod privacy;
mod ranges;
mod renewal;
mod revalidation;
mod rules;
mod upstream;

use crate::kit::Pool;

const MIB: usize = 1 << 20;

/// One proxy, `a`, with nothing tuned.
fn lone_proxy() -> Pool {
    Pool::plan().proxies("a").start()
}

/// The proxy `a`, behind which is the shield `home`. A request may enter at either.
fn shielded_proxy() -> Pool {
    Pool::plan().shield("home").proxies("a").start()
}

/// Returns text in which no two lines are alike, so that a misplaced piece is noticed.
fn numbered_text(bytes: usize) -> String {
    let filler = "~".repeat(989);
    let mut text: String = (0..=bytes / 1000).map(|line| format!("{line:010}{filler}\n")).collect();
    text.truncate(bytes);
    text
}

/// Like `assert_eq!`, for texts too long to print.
#[track_caller]
fn assert_same(got: &str, wanted: &str) {
    assert!(got == wanted, "{} bytes came, which are not the {} sent", got.len(), wanted.len());
}

//! A download or a film costs the origin one copy, however real programs ask for it.

mod aria2;
mod browser;
mod busy_proxy;
mod curl;
mod ffmpeg;
mod origin;
mod parallel;
mod site;

const MIB: u64 = 1 << 20;

/// The size of a download. It is large beside what is in transit when a fetch is closed.
const RELEASE: u64 = 48 * MIB;

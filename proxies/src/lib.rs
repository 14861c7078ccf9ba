//! Floodway's HTTP cache, which proxies and shields both run.
//!
//! Start reading at `serve::answer`, which is a request's whole path. Around it:
//!
//! - `listen` takes connections, and `ask` says what a request is for.
//! - `policy` holds every rule of HTTP caching and of privacy, as pure functions.
//! - `cache` keeps copies, and `fill` gets them, from peers if it can.
//! - `release` answers from published files, and `refresh` swaps copies at an agreed instant.
//! - `pass` carries what cannot be shared, and `upstream` guards the way to the origin.
//! - `placing` takes and drops copies by demand, where the pool file asks for that.
//! - `outflow` paces large responses, and hands them to idler proxies.
//!
//! It knows the other nodes only through [`Pool`].
//!
//! `forward` is another cache on the same `policy`: the [`Peer`], which runs on visitors' machines.

mod access_log;
mod ask;
mod cache;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
mod fill;
mod metrics;
mod outflow;
mod pass;
mod peer;
mod placing;
mod pool;
mod popular;
mod proxy;
mod purge;
mod refresh;
mod release;
mod reply;
mod respond;
mod serve;
mod server;
mod settings;
mod setup;
mod site;
mod upstream;
mod warm;
mod watch;

pub use metrics::Outcomes;
pub use pool::Pool;
pub use popular::{Favourite, Popular};
pub use proxy::{Proxy, Traffic};
pub use release::{Published, Release, Routing, RuleFiles, RuleProblem, Showing, nfc};
pub use settings::{
    AccessLog, Disk, LogFormat, Movable, OriginLimit, Settings, SiteSettings, SiteTls,
};
pub use warm::NotWarmed;
pub use watch::Watcher;

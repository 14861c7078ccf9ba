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
mod body;
mod cache;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
mod complaint;
mod descriptors;
mod fill;
mod forward;
mod glob;
mod lag;
mod listen;
mod metrics;
mod outflow;
mod pass;
mod peer;
mod placing;
mod policy;
mod pool;
mod popular;
mod proxy;
mod purge;
mod refresh;
mod refusal;
mod relayed;
mod release;
mod reply;
mod respond;
mod serve;
mod settings;
mod setup;
mod site;
mod tcp;
mod tls;
mod upstream;
mod warm;
mod watch;
mod yielding;

pub use forward::{Group, Peer};
pub use glob::{Glob, GlobSet};
pub use metrics::Outcomes;
pub use policy::escapes::likely_spellings;
pub use policy::privacy::FILL_ADDRESS;
pub use policy::tracking;
pub use pool::{Pool, Stream};
pub use popular::{Favourite, Popular};
pub use proxy::{Proxy, Traffic};
pub use release::{Published, Release, Routing, RuleFiles, RuleProblem, Showing, nfc};
pub use settings::{
    AccessLog, CacheSettings, Disk, IgnoredQuery, LogFormat, Movable, Origin, OriginLimit, Rule,
    Settings, SiteSettings, SiteTls,
};
pub use tls::{Authorities, Certificate, TlsError, crypto_provider};
pub use warm::NotWarmed;
pub use watch::Watcher;

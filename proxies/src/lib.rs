//! Floodway's HTTP cache.

mod glob;
mod settings;
mod tls;

pub use glob::Glob;
pub use settings::{
    AccessLog, CacheSettings, Disk, IgnoredQuery, LogFormat, Origin, OriginLimit, Rule, Settings,
    SiteSettings, SiteTls,
};
pub use tls::{Authorities, Certificate, TlsError};

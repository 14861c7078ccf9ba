//! The keys of the pool file. Each file here declares the keys of its sections, and reads them.
//!
//! - [`keys`] has the `section!` macro, by which keys are declared, and the advice on unknown keys.
//! - [`pool`] is the top level. It calls the other readers, and returns the [`pool::PoolFile`].
//! - [`address`] and [`spelling`] are kinds of value that several sections have.
//! - Every other module is named for the key that it reads.

mod address;
mod dns_rate_limit;
pub(crate) mod keys;
pub(crate) mod node;
pub(crate) mod notify;
mod overlay;
pub(crate) mod pool;
pub(crate) mod ports;
mod regions;
pub(crate) mod secret;
pub(crate) mod site;
mod spelling;
pub(crate) mod store;
mod zones;

use self::keys::Section;

/// Every section, in the order in which the advice on a misplaced key names them.
pub(crate) const ALL: &[Section] = &[
    pool::PoolKeys::SECTION,
    notify::NotifyKeys::SECTION,
    ports::PortsKeys::SECTION,
    overlay::OverlayKeys::SECTION,
    overlay::SearchKeys::SECTION,
    overlay::HandoverKeys::SECTION,
    overlay::DemandKeys::SECTION,
    store::StoreKeys::SECTION,
    regions::RegionKeys::SECTION,
    node::NodeKeys::SECTION,
    node::AccessLogKeys::SECTION,
    site::SiteKeys::SECTION,
    site::monitor::MonitorKeys::SECTION,
    site::monitor::TriggerKeys::SECTION,
    site::monitor::ReleaseKeys::SECTION,
    site::monitor::PushKeys::SECTION,
    site::origin::OriginLimitKeys::SECTION,
    site::mirror::MirrorKeys::SECTION,
    site::waiting_room::WaitingRoomKeys::SECTION,
    site::waiting_room::PagesKeys::SECTION,
    site::cache::CacheKeys::SECTION,
    site::cache::RuleKeys::SECTION,
    site::tls::TlsKeys::SECTION,
    site::acme::AcmeKeys::SECTION,
];

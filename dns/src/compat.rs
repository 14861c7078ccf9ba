//! Old names, until their callers have moved.

pub use floodway_overlay::steering::Answer;
use tokio::net::TcpListener;

pub use crate::answer::{CookieSecrets, DEFAULT_RATE_LIMIT};
pub use crate::region::{
    CountryDatabase as Countries, RegionMap as Regions, RegionVisitors as Visitors,
};
pub use crate::server::Server;
pub use crate::transport::UdpPort;
use crate::transport::{tcp, udp};
pub use crate::zone::{Catalog, CatalogError, Delegation, Node, Site};
pub use crate::zonefile::{Diagnostic as Fault, Location as Place, ZoneFile};

impl Server {
    pub const DESCRIPTORS_PER_LISTENER: usize = tcp::DESCRIPTORS_PER_LISTENER;

    pub async fn serve_udp(self, port: UdpPort) {
        udp::serve(self, port).await;
    }

    pub async fn serve_tcp(self, listener: TcpListener) {
        tcp::serve(self, listener).await;
    }
}

impl Catalog {
    pub fn review<'a>(&'a self, file: &'a ZoneFile) -> impl Iterator<Item = Fault> + 'a {
        self.lint(file)
    }
}

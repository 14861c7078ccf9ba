//! The nodes that a visitor can be handed over to by a redirect.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use floodway_http::policy::url::Scheme;
use floodway_http::tls::Certificate;
use floodway_overlay::names::{NodeId, SiteName};

/// Indexed by scheme, and by whether the visitor came over IPv6.
pub(crate) struct RedirectTargets([[Arc<[NodeId]>; 2]; 2]);

impl RedirectTargets {
    /// A visitor may have only the address family that they came by, and over HTTPS would refuse a
    /// node whose name is not in the certificate.
    pub(crate) fn new(
        nodes: &BTreeMap<NodeId, Vec<IpAddr>>,
        host: &SiteName,
        certificate: Option<&Certificate>,
    ) -> Self {
        let list = |scheme, ipv6| {
            let is_certified =
                |node| certificate.is_some_and(|it| it.covers(&format!("{node}.{host}")));
            let reachable = nodes.iter().filter(|(node, addresses)| {
                addresses.iter().any(|address| address.is_ipv6() == ipv6)
                    && (scheme == Scheme::Http || is_certified(*node))
            });
            reachable.map(|(node, _)| node.clone()).collect()
        };
        Self(
            [Scheme::Http, Scheme::Https]
                .map(|scheme| [false, true].map(|ipv6| list(scheme, ipv6))),
        )
    }

    pub(crate) fn of(&self, scheme: Scheme, visitor: IpAddr) -> &Arc<[NodeId]> {
        &self.0[scheme as usize][usize::from(visitor.is_ipv6())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_has_the_visitors_family_and_over_https_a_name_in_the_certificate() {
        let (v4, v6): (IpAddr, IpAddr) = ([127, 0, 0, 1].into(), "::1".parse().unwrap());
        let nodes =
            [("a", vec![v4]), ("b", vec![v4, v6])].map(|(node, ips)| (node.parse().unwrap(), ips));
        let targets = |certified: &str, scheme, visitor| {
            let made = rcgen::generate_simple_self_signed([certified.to_owned()]).unwrap();
            let certificate =
                Certificate::from_pem(&made.cert.pem(), &made.signing_key.serialize_pem()).unwrap();
            let targets = RedirectTargets::new(
                &nodes.clone().into(),
                &"example.org".parse().unwrap(),
                Some(&certificate),
            );
            String::from_iter(targets.of(scheme, visitor).iter().map(NodeId::as_str))
        };
        assert_eq!(targets("example.org", Scheme::Http, v4), "ab");
        assert_eq!(targets("example.org", Scheme::Http, v6), "b");
        assert_eq!(targets("example.org", Scheme::Https, v4), "");
        assert_eq!(targets("a.example.org", Scheme::Https, v4), "a");
        assert_eq!(targets("*.example.org", Scheme::Https, v4), "ab");
    }
}

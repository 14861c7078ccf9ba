//! The EDNS Client Subnet option (RFC 7871), by which a resolver says whom it is asking for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hickory_proto::rr::rdata::opt::EdnsOption;

pub(crate) const CODE: u16 = 8;

/// The state of the option in one query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SubnetOption {
    #[default]
    Absent,
    Valid(ClientSubnet),
    Malformed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ClientSubnet {
    family: u8,
    /// How many bits of the address are given.
    source_prefix: u8,
    octets: [u8; 16],
}

impl SubnetOption {
    /// Returns the state after one more option. A second is malformed, since only one can be
    /// echoed.
    pub(crate) fn with_option(self, data: &[u8]) -> Self {
        ClientSubnet::read(data)
            .filter(|_| self == Self::Absent)
            .map_or(Self::Malformed, Self::Valid)
    }
}

impl ClientSubnet {
    /// The option must have just the octets that the prefix needs, and no bit set beyond the prefix
    /// (section 6).
    fn read(data: &[u8]) -> Option<Self> {
        let (&[0, family, source_prefix, _scope], address_octets) = data.split_first_chunk()?
        else {
            return None;
        };
        // `dig +subnet=0` names no family.
        let longest = *[0, 32, 128].get(usize::from(family))?;
        let mut octets = [0; 16];
        octets.get_mut(..address_octets.len())?.copy_from_slice(address_octets);
        let beyond = u128::from_be_bytes(octets).checked_shl(source_prefix.into()).unwrap_or(0);
        let is_exact = source_prefix <= longest
            && address_octets.len() == usize::from(source_prefix.div_ceil(8));
        (is_exact && beyond == 0).then_some(Self { family, source_prefix, octets })
    }

    /// Returns `None` if the visitor has asked the resolver not to reveal its address.
    pub(crate) fn address(self) -> Option<IpAddr> {
        let [a, b, c, d, ..] = self.octets;
        let address = if self.family == 1 {
            Ipv4Addr::new(a, b, c, d).into()
        } else {
            Ipv6Addr::from(self.octets).into()
        };
        (self.source_prefix > 0).then_some(address)
    }

    /// Returns the fields that decide the length of the option in a reply.
    pub(crate) fn shape(self) -> [u8; 2] {
        [self.family, self.source_prefix]
    }

    pub(crate) fn echo(self, scope: u8) -> EdnsOption {
        EdnsOption::Unknown(
            CODE,
            [&[0, self.family, self.source_prefix, scope], self.address_octets()].concat(),
        )
    }

    /// `reply` must end with the option of a subnet of the same shape. Overwrites that with this
    /// subnet.
    pub(crate) fn patch(self, scope: u8, reply: &mut [u8]) {
        let start = reply.len() - self.address_octets().len();
        reply[start - 1] = scope;
        reply[start..].copy_from_slice(self.address_octets());
    }

    fn address_octets(&self) -> &[u8] {
        &self.octets[..self.source_prefix.div_ceil(8).into()]
    }
}

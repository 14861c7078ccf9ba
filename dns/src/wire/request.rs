//! Reads the parts of a query that its reply depends on: the header, the question and OPT.
//!
//! The data of other records and of other EDNS options is skipped. Decoding it would let anyone run
//! every record parser, and some of those write to the log.

use hickory_proto::op::{Header, HeaderCounts, MessageType, Metadata, Query};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use super::client_subnet::SubnetOption;
use super::cookie::Cookie;
use super::{client_subnet, cookie, length_prefixed};

/// A query needs three records at most (SOA, OPT, TSIG), and each costs a name to decode.
const MAX_RECORDS: usize = 8;

pub(crate) struct Request {
    pub(crate) metadata: Metadata,
    pub(crate) question: Option<Query>,
    pub(crate) edns: Option<Opt>,
    /// If this is false, the fields above hold what could be read.
    pub(crate) is_well_formed: bool,
}

/// The fixed part of an OPT record (RFC 6891 section 6.1.3), and the options that matter.
#[derive(Clone, Copy)]
pub(crate) struct Opt {
    pub(crate) payload: u16,
    pub(crate) version: u8,
    pub(crate) dnssec_ok: bool,
    pub(crate) subnet: SubnetOption,
    pub(crate) cookie: Option<Cookie>,
}

impl Request {
    /// Returns `None` for a packet with no header, and for a response: two servers that answered
    /// each other's responses would never stop.
    pub(crate) fn read(packet: &[u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(packet);
        let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
        if metadata.message_type == MessageType::Response {
            return None;
        }
        let mut request = Self { metadata, question: None, edns: None, is_well_formed: false };
        request.is_well_formed = request.read_sections(&mut decoder, counts).is_some();
        Some(request)
    }

    fn read_sections(&mut self, decoder: &mut BinDecoder<'_>, counts: HeaderCounts) -> Option<()> {
        match counts.queries {
            0 => {}
            1 => self.question = Some(Query::read(decoder).ok()?),
            _ => return None, // RFC 9619
        }
        let first_additional = usize::from(counts.answers) + usize::from(counts.authorities);
        let records = first_additional + usize::from(counts.additionals);
        if records > MAX_RECORDS {
            return None;
        }
        (0..records).try_for_each(|index| self.read_record(decoder, index >= first_additional))
    }

    fn read_record(&mut self, decoder: &mut BinDecoder<'_>, additional: bool) -> Option<()> {
        let owner = Name::read(decoder).ok()?;
        let kind = RecordType::read(decoder).ok()?;
        let opt = Opt::read(decoder)?;
        let data = length_prefixed(decoder);
        if kind != RecordType::OPT {
            return data.map(drop);
        }
        let only = self.edns.replace(opt).is_none();
        (only && additional && owner.is_root()).then_some(())?;
        self.edns = Some(opt.with_options(data?)?);
        Some(())
    }
}

impl Opt {
    /// Reads the six bytes in which other records have their class and TTL.
    pub(crate) fn read(decoder: &mut BinDecoder<'_>) -> Option<Self> {
        let payload = decoder.read_u16().ok()?.unverified();
        let [_, version, flags, _] = decoder.read_u32().ok()?.unverified().to_be_bytes();
        Some(Self {
            payload,
            version,
            dnssec_ok: flags & 0x80 != 0,
            subnet: SubnetOption::Absent,
            cookie: None,
        })
    }

    pub(crate) fn with_options(mut self, data: &[u8]) -> Option<Self> {
        let mut options = BinDecoder::new(data);
        while !options.is_empty() {
            let (code, data) =
                (options.read_u16().ok()?.unverified(), length_prefixed(&mut options)?);
            match code {
                // A later version may give its options other meanings.
                _ if self.version != 0 => {}
                client_subnet::CODE => self.subnet = self.subnet.with_option(data),
                // Only the first counts (RFC 7873 section 5.2).
                cookie::CODE => _ = self.cookie.get_or_insert_with(|| Cookie::read(data)),
                _ => {}
            }
        }
        Some(self)
    }

    /// Whether a resolver asks on behalf of one subnet of its clients.
    pub(crate) fn has_client_subnet(&self) -> bool {
        matches!(self.subnet, SubnetOption::Valid(subnet) if subnet.address().is_some())
    }
}

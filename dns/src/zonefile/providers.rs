//! What DNS providers put in their exports that RFC 1035 does not have.

use hickory_proto::rr::RecordType::{A, AAAA, DNAME, DS, NS, SOA};
use hickory_proto::rr::{Name, RData, RecordType};

use super::lexer::Statement;
use super::reader::with_example;
use super::token::Token;
use super::{Entry, Location, Result, rdata};

/// What Cloudflare serves for the TTL "Auto", which it exports as 1.
const AUTOMATIC_TTL: u32 = 300;

/// How GoDaddy's exports begin the data of an A record that leads to its own hosting.
const PLACEHOLDERS: [&str; 4] = ["Parked", ">>++PARKED", "WebsiteBuilder", "GoCentral"];

/// An ALIAS, ANAME or the like: records of one type, which the provider copied from a target at
/// each query.
#[derive(Debug)]
pub(crate) struct ProviderAlias {
    pub(crate) name: Name,
    pub(crate) ttl: u32,
    pub(crate) kind: RecordType,
    /// `None` if the file does not say where they come from.
    pub(crate) target: Option<Name>,
    pub(crate) location: Location,
}

/// What a record's comment says that the provider did besides serving it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ProviderFeature {
    CloudflareProxy,
    RoutingPolicy,
}

impl ProviderFeature {
    pub(super) fn in_comment(comment: &str) -> Option<Self> {
        if comment.contains("cf-proxied:true") {
            return Some(Self::CloudflareProxy);
        }
        // A multivalue policy answers with all of the records, as this server does.
        let policy = comment.strip_prefix("; AWS routing=")?;
        (!policy.starts_with("\"MULTIVALUE\"")).then_some(Self::RoutingPolicy)
    }
}

/// The data of a line that makes aliases.
pub(super) struct AliasData {
    pub(super) kinds: Vec<RecordType>,
    pub(super) target: Option<Name>,
    /// Overrides the line's own TTL.
    pub(super) ttl: Option<u32>,
}

/// Reads what follows the token `kind`. Returns `None` if the line is no provider's alias.
pub(super) fn alias(
    kind: &Token,
    tokens: &mut Statement,
    origin: Option<&Name>,
) -> Result<Option<AliasData>> {
    let is_placeholder = |token: &Token| PLACEHOLDERS.iter().any(|it| token.text.starts_with(it));
    if kind.is("ALIAS") || kind.is("ANAME") {
        let target = tokens.require("a name").map_err(with_example("ALIAS www.example.net."))?;
        Ok(Some(AliasData { kinds: vec![A, AAAA], target: Some(target.name(origin)?), ttl: None }))
    } else if kind.is("AWS") && tokens.next_if(|token| token.is("ALIAS")).is_some() {
        route_53(tokens, origin).map(Some).map_err(with_example("AWS ALIAS A www $self false"))
    } else if kind.is("A") && tokens.peek().is_some_and(is_placeholder) {
        tokens.for_each(drop);
        Ok(Some(AliasData { kinds: vec![A], target: None, ttl: None }))
    } else {
        Ok(None)
    }
}

/// Reads cli53's form: the type, the target, its hosted zone, and whether its health is checked.
fn route_53(tokens: &mut Statement, origin: Option<&Name>) -> Result<AliasData> {
    let token = tokens.require("the alias's type")?;
    let kind = rdata::code(&token, false)?.into();
    if matches!(kind, SOA | NS | DS | DNAME) {
        return Err(token.unexpected("a type that an alias can have"));
    }
    let target = tokens.require("a name")?.name(origin)?;
    tokens.take(2).for_each(drop);
    // An alias has no TTL in Route 53, and cli53 fills in a whole day.
    Ok(AliasData { kinds: vec![kind], target: Some(target), ttl: Some(AUTOMATIC_TTL) })
}

/// Any one sign is enough, since the export tells its reader to change the SOA.
pub(super) fn is_from_cloudflare(text: &str, entries: &[Entry]) -> bool {
    let has_its_contact = |entry: &Entry| match &entry.record.data {
        RData::SOA(soa) => soa.rname.to_ascii().eq_ignore_ascii_case("dns.cloudflare.com."),
        _ => false,
    };
    text.lines().any(|line| line.starts_with(";; Domain:") || line.contains("cf_tags="))
        || entries.iter().any(has_its_contact)
}

pub(super) fn resolve_automatic_ttls(entries: &mut [Entry]) {
    let ttls = entries.iter_mut().map(|entry| &mut entry.record.ttl);
    ttls.filter(|ttl| **ttl == 1).for_each(|ttl| *ttl = AUTOMATIC_TTL);
}

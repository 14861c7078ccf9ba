//! A site's `tls.acme` key.

use std::collections::BTreeMap;

use floodway_http::tls::Authorities;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::acme::CertificateSpec;
use floodway_overlay::roster::Role;
use url::Url;

use super::tls::PemFile;
use crate::config::sections::keys::section;
use crate::config::sections::node::Node;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

section!(AcmeKeys at "sites.<host>.tls.acme": email, directory, ca_file);

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// Let's Encrypt allows 100 names in a certificate. The site and its wildcard take two.
const MAX_ALIASES: usize = 98;

/// Where the pool orders a site's certificate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Acme {
    pub(crate) terms: CertificateSpec,
    /// From `ca_file`. They are loaded only on a machine that orders certificates.
    pub(crate) authorities: Authorities,
}

pub(crate) fn read(
    field: &Field,
    site: &SiteName,
    aliases: &[SiteName],
    nodes: &BTreeMap<NodeId, Node>,
    orders_certificates: bool,
) -> Result<Acme> {
    let keys = AcmeKeys::of(field)?;
    let email = keys.email.read(email)?;
    let directory = keys.directory.read(directory)?.unwrap_or(LETS_ENCRYPT.into());
    let ca_file = keys.ca_file.read(PemFile::named_by)?.filter(|_| orders_certificates);
    if !nodes.values().any(|node| node.has(Role::Dns)) {
        let problem = "the pool proves its names through DNS, and has no DNS node";
        return Err(field.diagnostic(problem, "Give a node the dns role, or use `cert` and `key`."));
    }
    if aliases.len() > MAX_ALIASES {
        let problem = format!("a certificate has room for {MAX_ALIASES} aliases, and no more");
        return Err(field.diagnostic(problem, "Make a second site of the rest."));
    }
    // No client honours a wildcard directly under a single label.
    let wildcard = site.as_str().contains('.').then(|| format!("*.{site}"));
    let names = aliases.iter().chain([site]).map(SiteName::to_string).chain(wildcard);
    Ok(Acme {
        terms: CertificateSpec { directory, email, names: names.collect() },
        authorities: ca_file.as_ref().map(PemFile::authorities).transpose()?.unwrap_or_default(),
    })
}

/// One address that can stand in a `mailto:` URL as it is (RFC 8555 §7.3).
fn email(field: &Field) -> Result<String> {
    const EXAMPLE: &str = "admin@example.org";
    let text = field.text("an email address", EXAMPLE)?.trim();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._+-'".contains(c);
    let is_address = text.split_once('@').is_some_and(|(user, domain)| {
        !user.is_empty() && user.chars().all(is_plain) && domain.parse::<SiteName>().is_ok()
    });
    let fix = format!("Write one alone, such as `{EXAMPLE}`.");
    if is_address { Ok(text.into()) } else { Err(field.expected("an email address", fix)) }
}

fn directory(field: &Field) -> Result<String> {
    let url = Url::parse(field.text("a URL", LETS_ENCRYPT)?).ok();
    let is_usable = |url: &Url| {
        url.scheme() == "https" && url.username().is_empty() && url.password().is_none()
    };
    url.filter(is_usable).map(String::from).ok_or_else(|| {
        let fix = format!("Write the authority's ACME directory, such as `{LETS_ENCRYPT}`.");
        field.expected("an https URL without a user name", fix)
    })
}

//! The records of certificates, of their orders, and of accounts with a certificate authority (CA).
//!
//! Times are seconds since 1970.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::record::Version;
use crate::names::SiteName;

/// The certificate that the pool file asks for, for one site.
///
/// It is never sent, but its checksum is part of an [`OrderAttempt`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct CertificateSpec {
    /// The URL of the CA's ACME directory.
    pub directory: String,
    pub email: Option<String>,
    /// The site, its aliases and `*.<site>`.
    pub names: BTreeSet<String>,
}

/// PEM text that `Debug` does not show.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PrivateKey(pub String);

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PrivateKey(..)")
    }
}

/// The pool's account with a CA. All nodes share it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub url: String,
    pub key: PrivateKey,
}

/// A certificate chain and its key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CertificateBundle {
    /// PEM text.
    pub chain: String,
    pub key: PrivateKey,
    pub not_before: u64,
    pub not_after: u64,
}

/// The names that a CA would not certify, each with the reason.
pub type RejectedNames = BTreeMap<String, String>;

/// A site's certificate, with what the pool knows of its order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IssuedCertificate {
    pub bundle: CertificateBundle,
    pub directory: String,
    /// The names of the [`CertificateSpec`] that the certificate is valid for.
    pub names: BTreeSet<String>,
    pub left_out: RejectedNames,
    /// When the certificate arrived, by the clock of the node that ordered it.
    pub received: u64,
    /// When the names in `left_out` were last tried, by the clock of the node that tried.
    pub tried: u64,
}

/// A value that `_acme-challenge.<name>` must have among its TXT records (RFC 8555 §8.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub name: SiteName,
    pub value: String,
}

/// A site's latest order. While it is open, it keeps other nodes from ordering. After a failure, it
/// holds the back-off.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrderAttempt {
    pub stage: AttemptStage,
    /// Failures in a row. An open attempt already counts, since its node may die before it ends.
    pub failures: u32,
    /// The checksum of each [`CertificateSpec`] that those failures were for.
    pub terms: Vec<u64>,
    /// When this was written, by its author's clock.
    pub at: u64,
    /// The seconds to wait after `at`, before the next attempt.
    pub pause: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptStage {
    Open(Vec<Challenge>),
    Failed(String),
    Done,
}

/// The versions of a site's two ACME records in one node's ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AcmeVersions {
    pub(crate) site: SiteName,
    pub(crate) certificate: Option<Version>,
    pub(crate) attempt: Option<Version>,
}

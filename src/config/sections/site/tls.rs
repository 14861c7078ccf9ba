//! A site's `tls` section, and the PEM files that a site names. A file is opened only on the
//! machines that use it.

use std::path::{Path, PathBuf};

use floodway_http::tls::{Authorities, Certificate, TlsError};
use floodway_overlay::names::SiteName;
use jiff::Timestamp;

use super::SiteKeys;
use crate::config::encoding;
use crate::config::sections::keys::section;
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;

section!(TlsKeys at "sites.<host>.tls": cert, key, acme, redirect);

/// A file that has been named but not yet opened.
pub(crate) struct PemFile<'a> {
    field: Field<'a>,
    path: PathBuf,
}

impl<'a> PemFile<'a> {
    pub(crate) fn named_by(field: &Field<'a>) -> Result<Self> {
        Ok(Self { field: field.clone(), path: field.path()? })
    }

    pub(crate) fn authorities(&self) -> Result<Authorities> {
        Authorities::from_pem(&self.text()?).map_err(|error| self.unusable(&error))
    }

    fn text(&self) -> Result<String> {
        encoding::read(&self.path).map_err(|error| {
            let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
            self.field.diagnostic(format!("cannot read {}: {error}", self.path.display()), fix)
        })
    }

    fn unusable(&self, error: &TlsError) -> Diagnostic {
        let fix = match error {
            TlsError::NoCertificate | TlsError::BadCertificate(_) => {
                "Name a file of PEM certificates. `openssl x509 -inform der` converts a binary one."
            }
            TlsError::NoKey => "Name the key's file. `openssl pkey` removes a passphrase.",
            TlsError::UnsupportedKey => "Have the certificate issued for a key of such a kind.",
            TlsError::Mismatch => {
                "Use the key that the certificate was issued for, \
                 and put the site's own certificate first in `cert`."
            }
        };
        self.field.diagnostic(format!("cannot use {}: {error}", self.path.display()), fix)
    }
}

/// Where a running node looks for a site's next certificate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PemPaths {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
}

impl PemPaths {
    pub(crate) fn read(&self) -> Result<[String; 2], String> {
        let read = |path: &Path| {
            encoding::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        Ok([read(&self.cert)?, read(&self.key)?])
    }

    pub(crate) fn parse(&self, [chain, key]: &[String; 2]) -> Result<Certificate, String> {
        Certificate::from_pem(chain, key).map_err(|error| {
            let path = if is_about_the_chain(&error) { &self.cert } else { &self.key };
            format!("cannot use {}: {error}", path.display())
        })
    }
}

fn is_about_the_chain(error: &TlsError) -> bool {
    matches!(error, TlsError::NoCertificate | TlsError::BadCertificate(_))
}

/// A site's `tls.cert` and `tls.key`.
pub(crate) struct TlsFiles<'a> {
    cert: PemFile<'a>,
    key: PemFile<'a>,
}

impl<'a> TlsFiles<'a> {
    /// Returns `None` if the site has no `tls`, or gets its certificate by ACME.
    pub(crate) fn read(site: &SiteKeys<'a>) -> Result<Option<Self>> {
        let Some(tls) = site.tls.read(TlsKeys::of)? else { return Ok(None) };
        if tls.acme.get().is_some() {
            let Some(file) = tls.cert.get().or(tls.key.get()) else { return Ok(None) };
            let fix = "Keep either `acme`, or `cert` and `key`.";
            return Err(file.diagnostic("the pool orders this site's certificate itself", fix));
        }
        let cert = tls.cert.require("fullchain.pem");
        let cert = cert.map_err(|diagnostic| {
            diagnostic.with_alternative("Or have one ordered, with `acme`.")
        })?;
        let key = tls.key.require("privkey.pem")?;
        Ok(Some(Self { cert: PemFile::named_by(&cert)?, key: PemFile::named_by(&key)? }))
    }

    pub(crate) fn paths(self) -> PemPaths {
        PemPaths { cert: self.cert.path, key: self.key.path }
    }

    pub(crate) fn load(
        &self,
        site: &SiteName,
        aliases: &[SiteName],
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Certificate> {
        let certificate = match Certificate::from_pem(&self.cert.text()?, &self.key.text()?) {
            Ok(certificate) => certificate,
            Err(error) if is_about_the_chain(&error) => return Err(self.cert.unusable(&error)),
            Err(error) => return Err(self.key.unusable(&error)),
        };
        warnings.extend(self.warning(&certificate, site, aliases));
        Ok(certificate)
    }

    /// These problems are not errors, since a node that refused to start would also stop serving
    /// its other sites.
    fn warning(
        &self,
        cert: &Certificate,
        site: &SiteName,
        aliases: &[SiteName],
    ) -> Option<Diagnostic> {
        const LEFT_OUT: &str = "so DNS lists no proxy that has it";
        let (now, validity) = (Timestamp::now(), cert.validity());
        let (problem, fix) = if now > *validity.end() {
            (format!("it expired at {}, {LEFT_OUT}", validity.end()), "Renew it.")
        } else if now < *validity.start() {
            (format!("it is not valid until {}, {LEFT_OUT}", validity.start()), "Check the clock.")
        } else if !cert.covers(site.as_str()) {
            (format!("it is not for {site}, {LEFT_OUT}"), "Name the site's own certificate.")
        } else if !cert.suits_browsers() {
            ("its key is Ed25519, which browsers refuse".into(), "Have one issued for a P-256 key.")
        } else {
            let alias = aliases.iter().find(|alias| !cert.covers(alias.as_str()))?;
            (
                format!("it is not for {alias}, whose visitors will refuse it"),
                "Have that name added.",
            )
        };
        Some(self.cert.field.diagnostic(problem, fix))
    }
}

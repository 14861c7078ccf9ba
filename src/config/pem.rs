//! The certificates and keys that a site names, which are opened only where they are used.

use std::path::PathBuf;

use floodway_overlay::SiteName;
use floodway_proxies::{Authorities, Certificate, SiteTls, TlsError};
use jiff::Timestamp;

use super::field::Field;
use super::mistake::{Mistake, Result};
use super::{keys, text};

/// A file that has been named but not yet opened.
pub(super) struct PemFile<'a> {
    field: Field<'a>,
    path: PathBuf,
}

impl<'a> PemFile<'a> {
    pub(super) fn named_by(field: &Field<'a>) -> Result<Self> {
        Ok(Self { field: field.clone(), path: field.path()? })
    }

    fn text(&self) -> Result<String> {
        text::read(&self.path).map_err(|error| {
            let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
            self.field.mistake(format!("cannot read {}: {error}", self.path.display()), fix)
        })
    }

    fn unusable(&self, error: &TlsError) -> Mistake {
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
        self.field.mistake(format!("cannot use {}: {error}", self.path.display()), fix)
    }
}

/// A site's `tls` key.
pub(super) struct TlsFiles<'a> {
    cert: PemFile<'a>,
    key: PemFile<'a>,
    redirect: bool,
}

impl<'a> TlsFiles<'a> {
    pub(super) fn read(field: &Field<'a>) -> Result<Self> {
        let table = field.table(&keys::TLS)?;
        Ok(Self {
            cert: PemFile::named_by(&table.require("cert", "fullchain.pem")?)?,
            key: PemFile::named_by(&table.require("key", "privkey.pem")?)?,
            redirect: table.read("redirect", Field::switch)?.unwrap_or(false),
        })
    }

    pub(super) fn load(
        &self,
        site: &SiteName,
        aliases: &[SiteName],
        warnings: &mut Vec<Mistake>,
    ) -> Result<SiteTls> {
        let certificate = match Certificate::from_pem(&self.cert.text()?, &self.key.text()?) {
            Ok(certificate) => certificate,
            Err(error @ (TlsError::NoCertificate | TlsError::BadCertificate(_))) => {
                return Err(self.cert.unusable(&error));
            }
            Err(error) => return Err(self.key.unusable(&error)),
        };
        warnings.extend(self.doubt(&certificate, site, aliases));
        Ok(SiteTls { certificate: Some(certificate), redirect: self.redirect })
    }

    /// These only warn, since a node that refused to start would serve its other sites no better.
    fn doubt(&self, cert: &Certificate, site: &SiteName, aliases: &[SiteName]) -> Option<Mistake> {
        const LEFT_OUT: &str = "so DNS lists no proxy that has it";
        let (now, life) = (Timestamp::now(), cert.life());
        let (problem, fix) = if now > *life.end() {
            (format!("it expired at {}, {LEFT_OUT}", life.end()), "Renew it.")
        } else if now < *life.start() {
            (format!("it is not valid until {}, {LEFT_OUT}", life.start()), "Check the clock.")
        } else if !cert.covers(site.as_str()) {
            (format!("it is not for {site}, {LEFT_OUT}"), "Name the site's own certificate.")
        } else {
            let alias = aliases.iter().find(|alias| !cert.covers(alias.as_str()))?;
            (
                format!("it is not for {alias}, whose visitors will refuse it"),
                "Have that name added.",
            )
        };
        Some(self.cert.field.mistake(problem, fix))
    }
}

pub(super) fn authorities(file: &PemFile) -> Result<Authorities> {
    Authorities::from_pem(&file.text()?).map_err(|error| file.unusable(&error))
}

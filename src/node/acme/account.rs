//! The pool's account with an authority.

use anyhow::{Context, Result};
use floodway_overlay::protocol::acme::{Account as AccountRecord, CertificateSpec, PrivateKey};
use instant_acme::{Account, NewAccount};
use rcgen::KeyPair;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use super::client::Client;

pub(super) async fn resume(
    client: &Client,
    spec: &CertificateSpec,
    record: &AccountRecord,
) -> Result<Account> {
    let key = PrivatePkcs8KeyDer::from_pem_slice(record.key.0.as_bytes()).ok();
    let key = key.context("the account's key in ledger.json is damaged")?;
    let builder = Account::builder_with_http(Box::new(client.clone()));
    Ok(builder.from_parts(record.url.clone(), key, spec.directory.clone()).await?)
}

/// Returns the new account, and its record for the ledger.
pub(super) async fn register(
    client: &Client,
    spec: &CertificateSpec,
) -> Result<(Account, AccountRecord)> {
    let contact = spec.email.as_ref().map(|email| format!("mailto:{email}"));
    let request = NewAccount {
        contact: &Vec::from_iter(contact.as_deref()),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let builder = Account::builder_with_http(Box::new(client.clone()));
    let created = builder.create(&request, spec.directory.clone(), None).await;
    let (account, credentials) = created.context("cannot open an account")?;
    let key = PrivateKey(KeyPair::try_from(credentials.private_key())?.serialize_pem());
    let record = AccountRecord { url: account.id().into(), key };
    Ok((account, record))
}

//! One order, from the account to the certificate (RFC 8555 §7.4), with every name that validates.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use floodway_http::tls::{Authorities, Certificate};
use floodway_overlay::acme::{FailureKind, Order, OrderOutcome};
use floodway_overlay::protocol::acme::{CertificateBundle, Challenge, PrivateKey, RejectedNames};
use instant_acme::{
    self as acme, Account, AuthorizationState, AuthorizationStatus, ChallengeType, Identifier,
    NewOrder, RetryPolicy,
};
use tokio::time::{Instant, sleep, timeout};

use super::client::Client;
use super::signing::sign;
use super::{TICK, account, problem};
use crate::node::pool::Pool;

/// The limit for a whole order. It is well under the time after which another node may take over.
const ORDER_WAIT: Duration = Duration::from_secs(8 * 60);
/// How long the authority may take to validate, and again to sign.
pub(super) const STEP_WAIT: Duration = Duration::from_secs(120);
pub(super) const LONGEST_POLL: Duration = Duration::from_secs(5);
pub(super) const POLLING: RetryPolicy =
    RetryPolicy::new().initial_delay(TICK).backoff(1.5).timeout(STEP_WAIT);

pub(super) async fn place(pool: &Pool, order: &Order, authorities: Authorities) -> OrderOutcome {
    let client = Client::trusting(authorities);
    let mut session =
        Session { pool, order, client, account: None, setback: FailureKind::Harmless };
    let result = timeout(ORDER_WAIT, session.order_valid_names()).await;
    result.context("the authority took too long").flatten().unwrap_or_else(|error| {
        let setback = session.client.retry_after().map_or(session.setback, FailureKind::RetryAfter);
        OrderOutcome::Failed(problem::explain(&error), setback)
    })
}

struct Session<'a> {
    pool: &'a Pool,
    order: &'a Order,
    client: Client,
    /// Set once the authority has accepted an order from this account.
    account: Option<Account>,
    /// Whether a failure at this point would count against the authority's rate limits.
    setback: FailureKind,
}

enum Round {
    Signed(CertificateBundle),
    /// Never empty, and only of the names that were asked for.
    Refused(RejectedNames),
}

impl Session<'_> {
    /// One bad name voids a whole order, so each round asks again without those that failed.
    async fn order_valid_names(&mut self) -> Result<OrderOutcome> {
        let (mut names, mut left_out) = (self.order.terms.names.clone(), RejectedNames::new());
        loop {
            let asked = without_redundant(&names);
            let refused = match self.round(&asked).await {
                Ok(Round::Signed(bundle)) => return Ok(OrderOutcome::Issued(bundle, left_out)),
                Ok(Round::Refused(refused)) => refused,
                Err(error) => {
                    let blamed = problem::of(&error).map(|it| problem::blamed(it, &asked));
                    blamed.filter(|blamed| !blamed.is_empty()).ok_or(error)?
                }
            };
            // Search from the end: a wildcard sorts first, and the plain name makes a clearer message.
            let needed = refused.iter().rfind(|(name, _)| self.order.needed.contains(*name));
            if let Some((name, why)) = needed {
                bail!("{name} cannot be validated: {why}; see that it is delegated to the pool");
            }
            names.retain(|name| !refused.contains_key(name));
            left_out.extend(refused);
            if self.order.held.as_ref() == Some(&names) {
                return Ok(OrderOutcome::Unchanged(left_out));
            }
        }
    }

    async fn round(&mut self, names: &[&str]) -> Result<Round> {
        let mut order = self.open(names).await?;
        let challenges = challenges(&mut order).await?;
        self.pool.tell(|driver, now| driver.member.post_challenges(now, challenges));
        self.until_answered().await?;
        self.setback = FailureKind::Counted;
        let mut refused = validate(&mut order).await?;
        refused.retain(|name, _| names.contains(&name.as_str()));
        if !refused.is_empty() {
            return Ok(Round::Refused(refused));
        }
        order.poll_ready(&POLLING).await?;
        let (chain, key) = sign(&mut order, names, &self.client).await?;
        bundle(chain, key, names).map(Round::Signed)
    }

    async fn open(&mut self, names: &[&str]) -> Result<acme::Order> {
        let identifiers: Vec<_> = names.iter().map(|&name| Identifier::Dns(name.into())).collect();
        let (request, Order { terms, account: kept, .. }) =
            (NewOrder::new(&identifiers), self.order);
        if let (None, Some(kept)) = (&self.account, kept) {
            let account = account::resume(&self.client, terms, kept).await?;
            match account.new_order(&request).await {
                Err(acme::Error::Api(problem)) if problem::is_of_the_account(&problem) => {
                    // New accounts are rate-limited too.
                    self.setback = FailureKind::Counted;
                }
                opened => {
                    self.account = Some(account);
                    return Ok(opened?);
                }
            }
        }
        let account = match self.account.take() {
            Some(account) => account,
            None => {
                let (account, kept) = account::register(&self.client, terms).await?;
                let terms = terms.clone();
                self.pool.tell(move |driver, now| driver.member.save_account(now, &terms, kept));
                account
            }
        };
        Ok(self.account.insert(account).new_order(&request).await?)
    }

    async fn until_answered(&self) -> Result<()> {
        loop {
            let posted = self.pool.ask(|driver, now| driver.member.poll_posted(now)).await;
            if let Poll::Ready(confirmed) = posted {
                return Ok(confirmed?);
            }
            sleep(TICK).await;
        }
    }
}

/// Let's Encrypt refuses an order with both `*.example.org` and `www.example.org`.
fn without_redundant(names: &BTreeSet<String>) -> Vec<&str> {
    let is_redundant = |name: &str| {
        let parts = name.split_once('.');
        parts.is_some_and(|(label, rest)| label != "*" && names.contains(&format!("*.{rest}")))
    };
    names.iter().map(String::as_str).filter(|name| !is_redundant(name)).collect()
}

/// The authority may remember that a name was validated before, and then has no challenge for it.
async fn challenges(order: &mut acme::Order) -> Result<Vec<Challenge>> {
    let (mut all, mut authorizations) = (Vec::new(), order.authorizations());
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending
            && let Some(challenge) = authorization.challenge(ChallengeType::Dns01)
        {
            let name = challenge.identifier().to_string();
            let name =
                name.trim_start_matches("*.").parse().context("a challenge has a bad name")?;
            all.push(Challenge { name, value: challenge.key_authorization().dns_value() });
        }
    }
    Ok(all)
}

/// Asks the authority to validate every name, and returns those that it refused.
async fn validate(order: &mut acme::Order) -> Result<RejectedNames> {
    let (mut refused, mut authorizations) = (RejectedNames::new(), order.authorizations());
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let name = authorization.identifier().to_string();
        let Some(mut challenge) = authorization.challenge(ChallengeType::Dns01) else {
            refused.insert(name, "the authority offers no DNS challenge for it".into());
            continue;
        };
        match challenge.set_ready().await {
            Err(acme::Error::Api(problem)) if problem::is_of_a_name(&problem) => {
                refused.insert(name, problem::reason(&problem));
            }
            asked => asked?,
        }
    }

    let (deadline, mut pause) = (Instant::now() + STEP_WAIT, TICK);
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let name = authorization.identifier().to_string();
        if refused.contains_key(&name) {
            continue;
        }
        while authorization.refresh().await?.status == AuthorizationStatus::Pending
            && Instant::now() < deadline
        {
            sleep(pause).await;
            pause = LONGEST_POLL.min(2 * pause);
        }
        refused.extend(fault(&authorization)?.map(|why| (name, why)));
    }
    Ok(refused)
}

/// What is wrong with an authorization's name. It is an error if the fault is the authority's.
fn fault(authorization: &AuthorizationState) -> Result<Option<String>> {
    let problem = authorization.challenges.iter().find_map(|challenge| challenge.error.as_ref());
    match (authorization.status, problem) {
        (AuthorizationStatus::Valid, _) => Ok(None),
        (_, Some(problem)) if problem::is_of_a_name(problem) => Ok(Some(problem::reason(problem))),
        (_, Some(problem)) => Err(acme::Error::Api(problem.clone()).into()),
        (_, None) => bail!("the authority did not validate {}", authorization.identifier()),
    }
}

/// Checks that the nodes can serve the certificate, before it goes into the ledger.
fn bundle(chain: String, key: String, names: &[&str]) -> Result<CertificateBundle> {
    let certificate = Certificate::from_pem(&chain, &key).context("the certificate is unusable")?;
    for name in names {
        ensure!(certificate.covers(&name.replace('*', "node")), "the certificate lacks {name}");
    }
    let [not_before, not_after] = [certificate.validity().start(), certificate.validity().end()]
        .map(|time| time.as_second().try_into().unwrap_or(0));
    Ok(CertificateBundle { chain, key: PrivateKey(key), not_before, not_after })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_directly_under_the_wildcard_is_not_asked_for_beside_it() {
        let names =
            ["*.a.org", "a.org", "b.org", "www.a.org", "x.y.a.org"].map(String::from).into();
        assert_eq!(without_redundant(&names), ["*.a.org", "a.org", "b.org", "x.y.a.org"]);
    }

    #[test]
    fn a_certificate_that_lacks_a_name_or_is_for_another_key_is_not_taken() {
        let made = rcgen::generate_simple_self_signed(["a.org".to_owned()]).unwrap();
        let take =
            |key: &rcgen::KeyPair, names| bundle(made.cert.pem(), key.serialize_pem(), names);
        assert!(take(&made.signing_key, &["a.org"]).is_ok());
        assert!(take(&made.signing_key, &["a.org", "*.a.org"]).is_err());
        assert!(take(&rcgen::KeyPair::generate().unwrap(), &["a.org"]).is_err());
    }
}

//! Has the authority sign a new key for an order that is ready, and fetches the certificate.
//!
//! A signed certificate counts against the authority's limits, and its key is lost if the order is
//! given up. So this step retries after a passing failure, while the earlier steps give up.

use anyhow::Result;
use instant_acme::{Error, Order, OrderStatus};
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use tokio::time::sleep;

use super::client::Client;
use super::order::{LONGEST_POLL, POLLING, STEP_WAIT};

const TRIES: u32 = 3;

/// Returns the chain and its key, as PEM text.
pub(super) async fn sign(
    order: &mut Order,
    names: &[&str],
    client: &Client,
) -> Result<(String, String)> {
    // The default is P-384, which costs more CPU in every handshake.
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
    let mut params = CertificateParams::new(Vec::from_iter(names.iter().map(|&name| name.into())))?;
    params.distinguished_name = DistinguishedName::new();
    let request = params.serialize_request(&key)?;
    match order.finalize_csr(request.der()).await {
        // The request may have succeeded, with only its answer lost.
        Err(Error::Other(_)) if is_finalized(order).await => {}
        asked => asked?,
    }
    Ok((download(order, client).await?, key.serialize_pem()))
}

async fn is_finalized(order: &mut Order) -> bool {
    let state = order.refresh().await;
    state.is_ok_and(|state| matches!(state.status, OrderStatus::Processing | OrderStatus::Valid))
}

async fn download(order: &mut Order, client: &Client) -> Result<String, Error> {
    for _ in 1..TRIES {
        let downloaded = order.poll_certificate(&POLLING).await;
        let pause = client.retry_after().unwrap_or(LONGEST_POLL);
        let may_pass = matches!(downloaded, Err(Error::Other(_) | Error::Api(_)))
            && order.state().status != OrderStatus::Invalid;
        if !may_pass || pause > STEP_WAIT {
            return downloaded;
        }
        sleep(pause).await;
    }
    order.poll_certificate(&POLLING).await
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use bytes::Bytes;
    use floodway_http::tls::Authorities;
    use futures_util::future::BoxFuture;
    use http::{Request, Response};
    use instant_acme::{Account, BodyWrapper, BytesResponse, HttpClient, Key, NewOrder};
    use parking_lot::Mutex;
    use serde_json::{Value, json};

    use super::*;

    /// An authority whose answers about its one order and certificate are given in turn.
    struct Script(Mutex<VecDeque<(u16, Value)>>);

    impl HttpClient for Script {
        fn request(
            &self,
            request: Request<BodyWrapper<Bytes>>,
        ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
            let (status, body) = match request.uri().path() {
                "/dir" => {
                    (200, json!({"newNonce": "/nonce", "newAccount": "/", "newOrder": "/new"}))
                }
                "/nonce" => (200, Value::Null),
                "/new" => order("ready"),
                _ => self.0.lock().pop_front().expect("no request after the last answer"),
            };
            if status == lost().0 {
                return Box::pin(async { Err(Error::Other("no answer".into())) });
            }
            let head = Response::builder().status(status).header("Replay-Nonce", "once");
            let (parts, ()) = head.header("Location", "/order").body(()).unwrap().into_parts();
            let body = Box::new(Bytes::from(body.to_string()));
            Box::pin(async { Ok(BytesResponse { parts, body }) })
        }
    }

    fn order(status: &str) -> (u16, Value) {
        let error = (status == "invalid").then(|| json!({"detail": "refused"}));
        let order = json!({
            "status": status, "error": error, "authorizations": [], "finalize": "/", "certificate": "/c"
        });
        (200, order)
    }

    fn busy() -> (u16, Value) {
        (503, json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "busy"}))
    }

    fn chain() -> (u16, Value) {
        (200, json!("the chain"))
    }

    fn lost() -> (u16, Value) {
        (504, Value::Null)
    }

    async fn signed<const N: usize>(answers: [(u16, Value); N]) -> Result<(String, String)> {
        let (_, key) = Key::generate_pkcs8()?;
        let builder = Account::builder_with_http(Box::new(Script(Mutex::new(answers.into()))));
        let account = builder.from_parts("/me".into(), key, "/dir".into()).await?;
        let mut order = account.new_order(&NewOrder::new(&[])).await?;
        sign(&mut order, &["a.org"], &Client::trusting(Authorities::default())).await
    }

    #[tokio::test(start_paused = true)]
    async fn the_key_is_p_256() {
        let (_, key) = signed([order("valid"), order("valid"), chain()]).await.unwrap();
        assert_eq!(KeyPair::from_pem(&key).unwrap().algorithm(), &PKCS_ECDSA_P256_SHA256);
    }

    #[tokio::test(start_paused = true)]
    async fn a_signed_certificate_outlasts_a_lost_answer_and_a_busy_authority() {
        let valid = || order("valid");
        let answers = [lost(), order("processing"), busy(), valid(), lost(), valid(), chain()];
        assert_eq!(signed(answers).await.unwrap().0, "\"the chain\"");
    }

    #[tokio::test(start_paused = true)]
    async fn it_gives_up_on_a_refusal_on_a_lost_request_and_at_the_third_try() {
        for (outcome, why) in [
            (signed([order("processing"), order("invalid")]).await, "refused"),
            (signed([lost(), order("ready")]).await, "no answer"),
            (signed([order("processing"), busy(), busy(), busy()]).await, "busy"),
        ] {
            let error = outcome.unwrap_err().to_string();
            assert!(error.contains(why), "{error}");
        }
    }
}

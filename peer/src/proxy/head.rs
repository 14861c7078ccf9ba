//! The head of a shared response: whether it may be one, for how long, and for which requests.

use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::directives::Directives;
use floodway_http::policy::freshness::Arrival;
use floodway_http::policy::settings::CacheSettings;
use floodway_http::policy::sharing::Context;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_http::policy::{fields, freshness, sharing};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::cipher::{Secret, new_id};
use crate::directory::{BodyId, Card};

/// The minor and the major expiry of a response that states no freshness.
const UNSTATED: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(10)];

pub(super) struct Head {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub initial_age: Duration,
    /// Kept from one refresh to the next, and part of the other variants' keys. So when a URL is
    /// outdated, they all are.
    pub generation: u128,
    /// Those fields of its request that it may depend on.
    asked_with: HeaderMap,
}

#[derive(Serialize, Deserialize)]
struct Encoded {
    status: u16,
    initial_age: Duration,
    generation: u128,
    fields: [Vec<(String, Vec<u8>)>; 2],
}

impl Head {
    /// With its two expiries, counted from its arrival.
    pub(super) fn judge(
        (status, fields): (StatusCode, &HeaderMap),
        (url, request): (&Url, &HeaderMap),
        arrival: Arrival,
        settings: &CacheSettings,
    ) -> Result<(Self, [Duration; 2]), BypassReason> {
        // That field speaks to the site's own caches (RFC 9213), and could overrule a `private`.
        let mut judged = fields.clone();
        judged.remove("cdn-cache-control");
        let terms =
            sharing::judge(status, &judged, arrival, Context { url, settings, rule: None })?;
        let said = Directives::of(&judged);
        let is_unstated = freshness::stated_lifetime(&judged, &said, arrival).is_none();
        let expiries = match terms.lifetime {
            Duration::ZERO if is_unstated => [Duration::ZERO; 2],
            _ if is_unstated && said.must_revalidate => [UNSTATED[0]; 2],
            _ if is_unstated => UNSTATED,
            life => [life, life + terms.while_revalidating]
                .map(|it| it.saturating_sub(terms.initial_age)),
        };
        let asked_with = Variant::of(fields, anonymous(request)).request();
        Ok((
            Self {
                status,
                fields: fields.clone(),
                initial_age: terms.initial_age,
                generation: new_id().0,
                asked_with,
            },
            expiries,
        ))
    }

    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        Variant::of(&self.fields, anonymous(&self.asked_with)).suits(anonymous(request))
    }

    /// What sets the variant for `request` apart, at a URL that varies as this response says.
    pub(super) fn variant_for(&self, request: &HeaderMap) -> Vec<u8> {
        let mut selecting = encode(&Variant::of(&self.fields, anonymous(request)).request());
        selecting.sort();
        postcard::to_stdvec(&(self.generation, selecting)).expect("fields are plain data")
    }

    /// For a response that has just come.
    pub(super) fn card(
        &self,
        secret: &Secret,
        body: BodyId,
        [minor, major]: [Duration; 2],
    ) -> Card {
        let fields = [&self.fields, &self.asked_with].map(encode);
        let encoded = Encoded {
            status: self.status.as_u16(),
            initial_age: self.initial_age,
            generation: self.generation,
            fields,
        };
        let head = secret.seal_head(postcard::to_stdvec(&encoded).expect("a head is plain data"));
        let length =
            fields::content_length(&self.fields).filter(|_| self.status != StatusCode::NO_CONTENT);
        Card {
            head,
            body,
            length,
            hashes: None,
            delay: Duration::ZERO,
            age: Duration::ZERO,
            minor,
            major,
        }
    }

    pub(super) fn open(secret: &Secret, card: &Card) -> Option<Self> {
        let Encoded { status, initial_age, generation, fields } =
            postcard::from_bytes(&secret.open_head(&card.head)?).ok()?;
        let [fields, asked_with] = fields.map(decode);
        Some(Self {
            status: status.try_into().ok()?,
            fields: fields?,
            initial_age,
            generation,
            asked_with: asked_with?,
        })
    }
}

fn anonymous(headers: &HeaderMap) -> Selector<'_> {
    Selector { headers, anonymous: true }
}

fn encode(fields: &HeaderMap) -> Vec<(String, Vec<u8>)> {
    fields.iter().map(|(name, value)| (name.as_str().into(), value.as_bytes().into())).collect()
}

fn decode(fields: Vec<(String, Vec<u8>)>) -> Option<HeaderMap> {
    let field = |(name, value): (String, Vec<u8>)| {
        HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
    };
    fields.into_iter().map(field).collect()
}

#[cfg(test)]
mod tests {
    use floodway_http::policy::head;
    use floodway_http::policy::noon;

    use super::*;

    fn judged(
        status: u16,
        response: &str,
        request: &str,
    ) -> Result<(Head, [Duration; 2]), BypassReason> {
        let (url, arrival) =
            (Url::parse("http://a/").unwrap(), Arrival { delay: Duration::ZERO, ..noon() });
        let status = StatusCode::from_u16(status).unwrap();
        Head::judge(
            (status, &head(response)),
            (&url, &head(request)),
            arrival,
            &CacheSettings::default(),
        )
    }

    #[test]
    fn stated_freshness_is_obeyed_and_a_response_with_none_gets_five_and_ten_seconds() {
        for (status, lines, wanted) in [
            (200, "", Ok([5, 10])),
            (200, "Last-Modified: Mon, 01 Jun 2020 12:00:00 GMT", Ok([5, 10])),
            (200, "Cache-Control: must-revalidate", Ok([5, 5])),
            (200, "Cache-Control: max-age=600\nAge: 100", Ok([500, 500])),
            (200, "Cache-Control: max-age=2, stale-while-revalidate=30", Ok([2, 32])),
            (200, "Cache-Control: max-age=0", Ok([0, 0])),
            (200, "Cache-Control: no-cache\nETag: \"1\"", Ok([0, 0])),
            (
                200,
                "Cache-Control: private\nCDN-Cache-Control: max-age=60",
                Err(BypassReason::Private),
            ),
            (200, "Set-Cookie: id=1", Err(BypassReason::SetCookie)),
        ] {
            let expiries = judged(status, lines, "").map(|(_, it)| it.map(|it| it.as_secs()));
            assert_eq!(expiries, wanted, "{lines}");
        }
    }

    #[test]
    fn a_head_still_knows_its_variant_at_another_peer() {
        let (secret, asked) = (Secret::of(b"a"), "Accept-Language: ja\nAccept-Encoding: gzip");
        let (made, expiries) =
            judged(200, "Vary: Accept-Language\nContent-Encoding: gzip", asked).unwrap();
        let opened = Head::open(&secret, &made.card(&secret, BodyId(1), expiries)).unwrap();
        let others = [
            "Accept-Language: ja",
            "Accept-Encoding: gzip",
            "Accept-Language: en\nAccept-Encoding: gzip",
        ];
        assert!(opened.suits(&head(asked)) && others.iter().all(|it| !opened.suits(&head(it))));
        let variants = others.map(|it| opened.variant_for(&head(it)));
        assert_eq!(std::collections::BTreeSet::from(variants).len(), 3);
    }
}

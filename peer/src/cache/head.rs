//! The head of a response: whether it may be shared, for how long, and for which requests.

use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::directives::Directives;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::settings::CacheSettings;
use floodway_http::policy::sharing::UrlSettings;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_http::policy::{fields, freshness, sharing};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::cipher::{RequestKeys, new_id};
use crate::directory::{BodyId, ResponseMeta};

/// The minor and the major expiry of a response that states no freshness.
const DEFAULT_EXPIRIES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(10)];

pub(crate) struct Head {
    pub status: StatusCode,
    pub fields: HeaderMap,
    pub initial_age: Duration,
    /// It stays the same from one refresh to the next, and is part of the keys of the URL's other
    /// variants. So when the URL is outdated, all its variants are.
    pub generation: u128,
    /// The fields of the request that the response may depend on.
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
    /// Returns the head with its minor and major expiry, counted from its arrival, or the reason
    /// why the response may not be shared.
    pub(crate) fn evaluate(
        (status, fields): (StatusCode, &HeaderMap),
        (url, request): (&Url, &HeaderMap),
        response_time: ResponseTime,
        settings: &CacheSettings,
    ) -> Result<(Self, [Duration; 2]), BypassReason> {
        // This field is meant for the site's own caches (RFC 9213), and could overrule a `private`.
        let mut evaluated = fields.clone();
        evaluated.remove("cdn-cache-control");
        let terms = sharing::evaluate(
            status,
            &evaluated,
            response_time,
            UrlSettings { url, settings, rule: None },
        )?;
        let directives = Directives::of(&evaluated);
        let is_unstated =
            freshness::stated_lifetime(&evaluated, &directives, response_time).is_none();
        let expiries = match terms.lifetime {
            Duration::ZERO if is_unstated => [Duration::ZERO; 2],
            _ if is_unstated && directives.must_revalidate => [DEFAULT_EXPIRIES[0]; 2],
            _ if is_unstated => DEFAULT_EXPIRIES,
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

    pub(crate) fn suits(&self, request: &HeaderMap) -> bool {
        Variant::of(&self.fields, anonymous(&self.asked_with)).suits(anonymous(request))
    }

    /// Returns the bytes that identify the variant for `request`, at a URL that varies as this
    /// response says.
    pub(crate) fn variant_for(&self, request: &HeaderMap) -> Vec<u8> {
        let mut selecting = encode(&Variant::of(&self.fields, anonymous(request)).request());
        selecting.sort();
        postcard::to_stdvec(&(self.generation, selecting)).expect("fields are plain data")
    }

    /// Makes the metadata of a response that has just arrived.
    pub(crate) fn meta(
        &self,
        keys: &RequestKeys,
        body: BodyId,
        [minor, major]: [Duration; 2],
    ) -> ResponseMeta {
        let fields = [&self.fields, &self.asked_with].map(encode);
        let encoded = Encoded {
            status: self.status.as_u16(),
            initial_age: self.initial_age,
            generation: self.generation,
            fields,
        };
        let head = keys.seal_head(postcard::to_stdvec(&encoded).expect("a head is plain data"));
        let length =
            fields::content_length(&self.fields).filter(|_| self.status != StatusCode::NO_CONTENT);
        ResponseMeta {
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

    /// Decrypts the head in `meta`. Returns `None` if it is damaged, or belongs to another request.
    pub(crate) fn open(keys: &RequestKeys, meta: &ResponseMeta) -> Option<Self> {
        let Encoded { status, initial_age, generation, fields } =
            postcard::from_bytes(&keys.open_head(&meta.head)?).ok()?;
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
    use floodway_http::policy::fixtures::{head, noon};

    use super::*;

    fn evaluated(
        status: u16,
        response: &str,
        request: &str,
    ) -> Result<(Head, [Duration; 2]), BypassReason> {
        let (url, response_time) =
            (Url::parse("http://a/").unwrap(), ResponseTime { delay: Duration::ZERO, ..noon() });
        let status = StatusCode::from_u16(status).unwrap();
        Head::evaluate(
            (status, &head(response)),
            (&url, &head(request)),
            response_time,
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
            let expiries = evaluated(status, lines, "").map(|(_, it)| it.map(|it| it.as_secs()));
            assert_eq!(expiries, wanted, "{lines}");
        }
    }

    #[test]
    fn a_head_still_knows_its_variant_at_another_peer() {
        let (keys, asked) = (RequestKeys::of(b"a"), "Accept-Language: ja\nAccept-Encoding: gzip");
        let (made, expiries) =
            evaluated(200, "Vary: Accept-Language\nContent-Encoding: gzip", asked).unwrap();
        let opened = Head::open(&keys, &made.meta(&keys, BodyId(1), expiries)).unwrap();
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

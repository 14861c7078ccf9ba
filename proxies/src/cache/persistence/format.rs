//! Format 1 of the files. **Their layout is frozen**: postcard knows fields by their position.
//!
//! The state and each record are [`MAGIC`], the format's number, a CRC-32 and the postcard. A body's
//! file has only its bytes, and its record has its checksums.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::protocol::purge::PurgeMark;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::bans::Bans;
use super::clock::Stamp;

const MAGIC: &[u8; 8] = b"floodway";
pub(super) const FORMAT: u8 = 1;

/// What holds for all records. Without it none of them can be trusted.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct State {
    /// Drawn at random, and part of each record's checksum.
    pub id: u64,
    /// The purges that the records and the `bans` reflect.
    pub purges: PurgeMark,
    pub bans: Bans,
    pub hosts: BTreeSet<String>,
    pub written: Stamp,
    /// The bytes and the files that the folder had then.
    pub usage: [u64; 2],
}

/// The stored copies of one object, the newest first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// The number of the last ban that it reflects.
    pub last_ban: u64,
    pub copies: Vec<StoredCopy>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredCopy {
    #[serde(with = "url")]
    pub url: Url,
    pub status: u16,
    #[serde(with = "fields")]
    pub headers: HeaderMap,
    /// Of a request that it suits.
    #[serde(with = "fields")]
    pub request: HeaderMap,
    #[serde(with = "FreshnessLayout")]
    pub freshness: Freshness,
    pub received: Stamp,
    pub fetched: Stamp,
    pub outdated: Option<Stamp>,
    pub is_compressible: bool,
    /// It counts only while the object is in a mirror.
    pub is_pinned: bool,
    pub body: Body,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Freshness")]
struct FreshnessLayout {
    initial_age: Duration,
    lifetime: Duration,
    while_revalidating: Duration,
    if_error: Duration,
    is_if_error_stated: bool,
    public: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Body {
    Inline(Bytes),
    Whole(File),
    Parts {
        #[serde(with = "fields")]
        request: HeaderMap,
        /// Each with its first byte's offset.
        parts: Vec<(u64, File)>,
    },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct File {
    pub name: u64,
    pub length: u64,
    pub checksums: Vec<u32>,
}

impl StoredCopy {
    pub(super) fn variant(&self) -> Variant {
        Variant::of(&self.headers, Selector { headers: &self.request, anonymous: true })
    }

    pub(super) fn files(&self) -> Vec<&File> {
        match &self.body {
            Body::Inline(_) => Vec::new(),
            Body::Whole(file) => vec![file],
            Body::Parts { parts, .. } => parts.iter().map(|(_, file)| file).collect(),
        }
    }

    /// Leaves out the files that fail `test`, and returns whether anything is left.
    pub(super) fn retain_files(&mut self, test: impl Fn(&File) -> bool) -> bool {
        match &mut self.body {
            Body::Inline(_) => true,
            Body::Whole(file) => test(file),
            Body::Parts { parts, .. } => {
                parts.retain(|(_, file)| test(file));
                !parts.is_empty()
            }
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("is damaged")]
    Damaged,
    #[error("is from a newer Floodway (format {0})")]
    Newer(u8),
}

/// The checksum also covers `context`, so a file is valid only where it was written.
pub(super) fn encode(value: &impl Serialize, context: &[u8]) -> Vec<u8> {
    let payload = postcard::to_stdvec(value).expect("every part of a file has a known length");
    [MAGIC, &[FORMAT][..], &checksum(context, &payload), &payload].concat()
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8], context: &[u8]) -> Result<T, Unreadable> {
    let rest = match bytes.strip_prefix(MAGIC) {
        Some([FORMAT, rest @ ..]) => rest,
        Some(&[format, ..]) if format > FORMAT => return Err(Unreadable::Newer(format)),
        _ => return Err(Unreadable::Damaged),
    };
    let intact =
        rest.split_first_chunk().filter(|(sum, payload)| **sum == checksum(context, payload));
    intact.and_then(|(_, payload)| postcard::from_bytes(payload).ok()).ok_or(Unreadable::Damaged)
}

fn checksum(context: &[u8], payload: &[u8]) -> [u8; 4] {
    let mut sum = crc32fast::Hasher::new();
    sum.update(context);
    sum.update(payload);
    sum.finalize().to_le_bytes()
}

mod url {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Url;

    pub(super) fn serialize<S: Serializer>(url: &Url, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(url.as_str())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Url, D::Error> {
        Url::parse(<&str>::deserialize(from)?).ok_or_else(|| D::Error::custom("not a URL"))
    }
}

mod fields {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{HeaderMap, HeaderName, HeaderValue};

    pub(super) fn serialize<S: Serializer>(fields: &HeaderMap, to: S) -> Result<S::Ok, S::Error> {
        let lines = fields.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        Vec::from_iter(lines).serialize(to)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<HeaderMap, D::Error> {
        let field = |(name, value): (&str, &[u8])| {
            Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        let fields: Option<_> = Vec::deserialize(from)?.into_iter().map(field).collect();
        fields.ok_or_else(|| D::Error::custom("not a field"))
    }
}

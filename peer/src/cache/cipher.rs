//! The keys that are derived from a request. Only a peer that knows the request can read its
//! response.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use floodway_overlay::names::ObjectId;

use crate::directory::BodyId;

/// The bytes that encryption adds to a chunk.
pub(crate) const TAG_SIZE: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct RequestKeys {
    /// The response's key in the directory and the cache. It reveals neither the request nor the
    /// cipher's key.
    pub lookup: ObjectId,
    cipher: [u8; 32],
}

impl RequestKeys {
    pub(crate) fn of(request: &[u8]) -> Self {
        let key = blake3::Hash::from(blake3::derive_key("floodway peer key v1", request));
        let lookup = floodway_overlay::content::ContentHash::from(key).into();
        Self { lookup, cipher: blake3::derive_key("floodway peer cipher v1", request) }
    }

    /// Each body has a key of its own, so a chunk's number is a nonce that is never used twice.
    pub(crate) fn seal_chunk(&self, body: BodyId, number: usize, mut bytes: Vec<u8>) -> Bytes {
        let sealed =
            self.key_of(body.0).seal_in_place_append_tag(nonce(number), Aad::empty(), &mut bytes);
        sealed.expect("a chunk is far shorter than the cipher allows");
        bytes.into()
    }

    /// Returns `None` unless the bytes are intact, and are exactly that chunk of that body.
    pub(crate) fn open_chunk(&self, body: BodyId, number: usize, sealed: &[u8]) -> Option<Bytes> {
        let mut bytes = sealed.to_vec();
        let length =
            self.key_of(body.0).open_in_place(nonce(number), Aad::empty(), &mut bytes).ok()?.len();
        Some(Bytes::from(bytes).slice(..length))
    }

    /// One body may get many heads. So each head is encrypted like a body of its own, with its id
    /// in front.
    pub(crate) fn seal_head(&self, bytes: Vec<u8>) -> Bytes {
        let id = new_id();
        [&id.0.to_be_bytes()[..], &self.seal_chunk(id, 0, bytes)].concat().into()
    }

    pub(crate) fn open_head(&self, sealed: &[u8]) -> Option<Bytes> {
        let (id, sealed) = sealed.split_first_chunk()?;
        self.open_chunk(BodyId(u128::from_be_bytes(*id)), 0, sealed)
    }

    fn key_of(&self, id: u128) -> LessSafeKey {
        let key = blake3::keyed_hash(&self.cipher, &id.to_be_bytes());
        LessSafeKey::new(
            UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).expect("32 bytes are a key"),
        )
    }
}

pub(crate) fn new_id() -> BodyId {
    BodyId(u128::from_be_bytes(floodway_http::tls::random()))
}

/// The hash that a response's metadata lists for an encrypted chunk.
pub(crate) fn hash(sealed: &[u8]) -> [u8; 16] {
    let hash = blake3::hash(sealed);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

fn nonce(number: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&(number as u64).to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_opens_only_unchanged_in_its_own_place_and_for_its_own_request() {
        let (keys, body) = (RequestKeys::of(b"http://a/1"), BodyId(1));
        let sealed = keys.seal_chunk(body, 2, b"high water".into());
        assert_eq!(keys.open_chunk(body, 2, &sealed).unwrap(), "high water");
        assert!(sealed.len() == 10 + TAG_SIZE && !sealed.starts_with(b"high"));
        assert_eq!(RequestKeys::of(b"http://a/2").open_chunk(body, 2, &sealed), None);
        assert_eq!(keys.open_chunk(BodyId(2), 2, &sealed), None);
        assert_eq!(keys.open_chunk(body, 3, &sealed), None);
        assert_eq!(keys.open_chunk(body, 2, &sealed[1..]), None);
    }

    #[test]
    fn the_same_head_is_never_sealed_alike() {
        let keys = RequestKeys::of(b"http://a/1");
        let [one, two] = [(); 2].map(|()| keys.seal_head(b"200".into()));
        assert_ne!(one[16..], two[16..]);
        assert_eq!(keys.open_head(&two).unwrap(), "200");
    }
}

//! Session tickets (RFC 8446 §4.6.1, RFC 5077), with which a visitor resumes at any node.
//!
//! A ticket is its key's name, a random nonce, and the session under AES-256-GCM.

use arc_swap::ArcSwapOption;
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use floodway_http::tls::random;
use floodway_overlay::protocol::ticket_keys::TicketKey;
use floodway_overlay::ticket_keys::{TICKET_LIFETIME, TicketKeyRing};
use foldhash::HashMap;
use rustls::server::ProducesTickets;

type KeyName = [u8; 16];

/// Issues and opens tickets. It issues none until it has been given a key.
#[derive(Debug, Default)]
pub(super) struct Ticketer(ArcSwapOption<Keys>);

#[derive(Debug)]
struct Keys {
    issuing: Option<KeyName>,
    accepted: HashMap<KeyName, LessSafeKey>,
}

impl Ticketer {
    pub(super) fn set(&self, ring: &TicketKeyRing) {
        let cipher = |key: &TicketKey| {
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key.0).expect("32 bytes are a key"))
        };
        let accepted = ring.accepted.iter().map(|key| (name(key), cipher(key))).collect();
        self.0.store(Some(Keys { issuing: ring.issuing.as_ref().map(name), accepted }.into()));
    }
}

fn name(key: &TicketKey) -> KeyName {
    let digest = blake3::derive_key("floodway ticket key name v1", &key.0);
    std::array::from_fn(|index| digest[index])
}

impl ProducesTickets for Ticketer {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        TICKET_LIFETIME.as_secs() as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let keys = self.0.load();
        let keys = keys.as_ref()?;
        let (name, nonce, mut sealed) = (keys.issuing?, random::<NONCE_LEN>(), session.to_vec());
        let key = keys.accepted.get(&name)?;
        key.seal_in_place_append_tag(Nonce::from(&nonce), Aad::from(name), &mut sealed).ok()?;
        Some([&name[..], &nonce, &sealed].concat())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let (name, rest) = ticket.split_first_chunk()?;
        let (nonce, sealed) = rest.split_first_chunk::<NONCE_LEN>()?;
        let (keys, mut sealed) = (self.0.load(), sealed.to_vec());
        let key = keys.as_ref()?.accepted.get::<KeyName>(name)?;
        let session = key.open_in_place(Nonce::from(nonce), Aad::from(name), &mut sealed).ok()?;
        Some(session.to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticketer(issuing: u8, accepted: &[u8]) -> Ticketer {
        let (ticketer, key) = (Ticketer::default(), |&byte: &u8| TicketKey([byte; 32]));
        let accepted = accepted.iter().map(key).collect();
        ticketer.set(&TicketKeyRing { issuing: Some(key(&issuing)), accepted });
        ticketer
    }

    #[test]
    fn a_ticket_opens_wherever_its_key_is_accepted_and_nowhere_else() {
        let ticket = ticketer(1, &[1]).encrypt(b"session").unwrap();
        assert_eq!(ticketer(2, &[1, 2]).decrypt(&ticket).unwrap(), b"session");
        assert_eq!(ticketer(2, &[2, 3]).decrypt(&ticket), None);
        assert_eq!(Ticketer::default().decrypt(&ticket), None);
        assert_eq!(Ticketer::default().encrypt(b"session"), None);
    }

    #[test]
    fn a_ticket_that_is_cut_or_changed_anywhere_is_refused() {
        let ticketer = ticketer(1, &[1]);
        let ticket = ticketer.encrypt(b"session").unwrap();
        assert_ne!(ticketer.encrypt(b"session").unwrap(), ticket);
        for index in 0..ticket.len() {
            let mut changed = ticket.clone();
            changed[index] ^= 1;
            assert_eq!([&changed, &ticket[..index]].map(|it| ticketer.decrypt(it)), [None, None]);
        }
    }
}

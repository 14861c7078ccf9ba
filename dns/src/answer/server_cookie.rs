//! Server cookies (RFC 7873), by which a resolver shows that its address is not forged.
//!
//! They have the form of RFC 9018, so no server keeps a record of them. An encoded reply ends with
//! a blank cookie, which is filled in when the reply is sent. So the packet cache never holds any
//! client's cookie.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::net::IpAddr;
use std::time::SystemTime;

use hickory_proto::rr::rdata::opt::EdnsOption;
use siphasher::{sip, sip128};

use crate::wire::cookie::{CODE, Cookie, LENGTH, VERSION};

/// In seconds, from RFC 9018 section 4.3.
const MAX_AGE: i32 = 3600;
const MAX_SKEW: i32 = 300;
const RENEWAL_AGE: i32 = 1800;

const DAY: u32 = 24 * 3600;

/// The cookie for one reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyCookie {
    bytes: [u8; LENGTH],
    /// Whether the query had a valid server cookie.
    pub(crate) is_verified: bool,
}

/// What server cookies are made from. Servers that share a secret accept each other's.
pub struct CookieSecrets {
    current: [u8; 16],
    also_accepted: Vec<[u8; 16]>,
}

impl ReplyCookie {
    /// Returns a placeholder for `fill_in` to overwrite. It must be the reply's last option.
    pub(crate) fn blank() -> EdnsOption {
        EdnsOption::Unknown(CODE, vec![0; LENGTH])
    }

    pub(crate) fn fill_in(&self, reply: &mut [u8]) {
        if let Some(blank) = reply.last_chunk_mut() {
            *blank = self.bytes;
        }
    }
}

impl CookieSecrets {
    /// New cookies are made from `current`. The other secrets are accepted while the servers change
    /// to a new secret one by one (RFC 9018 section 5).
    pub fn new(current: [u8; 16], also_accepted: impl IntoIterator<Item = [u8; 16]>) -> Self {
        Self { current, also_accepted: also_accepted.into_iter().collect() }
    }

    pub(crate) fn random() -> Self {
        let [high, low] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        Self::new((high << 64 | low).to_be_bytes(), [])
    }

    /// Checks the cookie that a client sent, and returns the reply's. `None` if it is malformed.
    pub(crate) fn answer(&self, sent: &Cookie, client: IpAddr, now: u32) -> Option<ReplyCookie> {
        let mut is_verified = false;
        if let &Cookie::Complete(bytes) = sent {
            // Serial number arithmetic (RFC 1982), since timestamps wrap round.
            let age = now.wrapping_sub(timestamp(&bytes)).cast_signed();
            let is_from = |secret| {
                (-MAX_SKEW..=MAX_AGE).contains(&age) && is_equal(sign(secret, bytes, client), bytes)
            };
            let is_current = is_from(&self.current);
            if is_current && age < RENEWAL_AGE {
                return Some(ReplyCookie { bytes, is_verified: true });
            }
            is_verified = is_current || self.also_accepted.iter().any(is_from);
        }
        let mut bytes = [0; LENGTH];
        bytes[..8].copy_from_slice(sent.client()?);
        bytes[8] = VERSION;
        bytes[12..16].copy_from_slice(&now.to_be_bytes());
        Some(ReplyCookie { bytes: sign(&self.current, bytes, client), is_verified })
    }
}

/// Returns the current timestamp for a cookie: the low 32 bits of the seconds since 1970.
pub(crate) fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32)
}

fn timestamp(&[.., a, b, c, d, _, _, _, _, _, _, _, _]: &[u8; LENGTH]) -> u32 {
    u32::from_be_bytes([a, b, c, d])
}

/// Each day has its own key (RFC 7873 section 7.1). The cookie's timestamp selects the key, so
/// servers need not agree on when a day ends.
fn sign(secret: &[u8; 16], cookie: [u8; LENGTH], client: IpAddr) -> [u8; LENGTH] {
    let day = timestamp(&cookie) / DAY;
    let key = sip128::SipHasher24::new_with_key(secret).hash(&day.to_be_bytes());
    with_hash(&key.as_bytes(), cookie, client)
}

/// RFC 9018 section 4.4.
fn with_hash(key: &[u8; 16], mut cookie: [u8; LENGTH], client: IpAddr) -> [u8; LENGTH] {
    let mut hasher = sip::SipHasher24::new_with_key(key);
    hasher.write(&cookie[..16]);
    match client.to_canonical() {
        IpAddr::V4(address) => hasher.write(&address.octets()),
        IpAddr::V6(address) => hasher.write(&address.octets()),
    }
    cookie[16..].copy_from_slice(&hasher.finish().to_le_bytes());
    cookie
}

/// Compares the hashes as numbers, so that the time does not tell how many bytes were right.
fn is_equal(ours: [u8; LENGTH], theirs: [u8; LENGTH]) -> bool {
    let hash = |cookie: [u8; LENGTH]| cookie.last_chunk().copied().map(u64::from_ne_bytes);
    hash(ours) == hash(theirs)
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 1));

    fn issue(secrets: &CookieSecrets, now: u32) -> [u8; LENGTH] {
        secrets.answer(&Cookie::ClientOnly(*b"resolver"), CLIENT, now).unwrap().bytes
    }

    #[test]
    fn hashes_are_those_of_rfc_9018_appendix_a() {
        fn bytes<const N: usize>(hex: &str) -> [u8; N] {
            HEXLOWER.decode(hex.as_bytes()).unwrap().try_into().unwrap()
        }
        let first = "e5e973e5a6b2a43f48e7dc849e37bfcf";
        for (key, client, cookie) in [
            (first, "198.51.100.100", "2464c4abcf10c957010000005cf79f111f8130c3eee29480"),
            (first, "::ffff:198.51.100.100", "2464c4abcf10c957010000005cf7a871d4a564a1442aca77"),
            (first, "203.0.113.203", "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5"),
            (
                "445536bcd2513298075a5d379663c962",
                "2001:db8:220:1:59de:d0f4:8769:82b8",
                "22681ab97d52c298010000005cf7c609a6bb79d16625507a",
            ),
        ] {
            let unsigned = bytes(&format!("{:0<48}", &cookie[..32]));
            assert_eq!(with_hash(&bytes(key), unsigned, client.parse().unwrap()), bytes(cookie));
        }
    }

    #[test]
    fn a_cookie_holds_for_an_hour_and_is_renewed_after_half() {
        let secrets = CookieSecrets::random();
        // At noon, before midnight, and before timestamps wrap round.
        for issued in [20_000 * DAY + DAY / 2, 20_000 * DAY - 1, u32::MAX] {
            let cookie = issue(&secrets, issued);
            for (age, is_verified, is_renewed) in [
                (-301, false, true),
                (-300, true, false),
                (1799, true, false),
                (1800, true, true),
                (3600, true, true),
                (3601, false, true),
            ] {
                let now = issued.wrapping_add_signed(age);
                let bytes = if is_renewed { issue(&secrets, now) } else { cookie };
                let answer = secrets.answer(&Cookie::read(&cookie), CLIENT, now);
                assert_eq!(answer, Some(ReplyCookie { bytes, is_verified }), "{issued} {age}");
            }
        }
    }

    #[test]
    fn a_cookie_fails_with_any_bit_changed_or_from_another_address() {
        let secrets = CookieSecrets::random();
        let holds = |cookie: &[u8], client| {
            secrets.answer(&Cookie::read(cookie), client, DAY).unwrap().is_verified
        };
        let cookie = issue(&secrets, DAY);
        assert!(holds(&cookie, CLIENT) && !holds(&cookie, "198.51.100.2".parse().unwrap()));
        assert!(!holds(&[&cookie[..], &[0]].concat(), CLIENT));
        for bit in 0..8 * LENGTH {
            let mut changed = cookie;
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(!holds(&changed, CLIENT), "{bit}");
        }
    }

    #[test]
    fn servers_one_step_apart_in_a_change_of_the_secret_accept_each_others_cookies() {
        let (old, new) = ([1; 16], [2; 16]);
        let steps = [(old, None), (old, Some(new)), (new, Some(old)), (new, None)]
            .map(|(current, other)| CookieSecrets::new(current, other));
        let answers = steps.each_ref().map(|issuer| {
            let cookie = Cookie::read(&issue(issuer, DAY));
            steps.each_ref().map(|checker| {
                let answer = checker.answer(&cookie, CLIENT, DAY).unwrap();
                assert_eq!(answer.bytes, issue(checker, DAY));
                u8::from(answer.is_verified)
            })
        });
        assert_eq!(answers, [[1, 1, 1, 0], [1, 1, 1, 0], [0, 1, 1, 1], [0, 1, 1, 1]]);
    }
}

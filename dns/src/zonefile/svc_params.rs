//! The `key=value` pairs that end an SVCB or HTTPS record (RFC 9460 section 2.1).

use std::mem;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE64;

use super::Result;
use super::lexer::Statement;
use super::token::Token;
use crate::wire::rdata;
use crate::wire::svcb::{
    ALPN, ECH, IPV4_HINT, IPV6_HINT, MANDATORY, NO_DEFAULT_ALPN, PORT, SvcParams,
};

/// The names of the keys, in the order of their numbers.
const KEYS: [&str; 8] =
    ["mandatory", "alpn", "no-default-alpn", "port", "ipv4hint", "ech", "ipv6hint", "dohpath"];

pub(super) fn read(tokens: &mut Statement) -> Result<Vec<u8>> {
    let mut parameters = SvcParams::default();
    while let Some(token) = tokens.next() {
        let (name, bare) = token.text.split_once('=').unwrap_or((token.text, ""));
        let key = key(name).ok_or_else(|| token.unexpected("a key such as `alpn` or `key9`"))?;
        let quoted = tokens.next_if(|next| next.is_quoted && bare.is_empty());
        let value =
            quoted.unwrap_or(Token { text: bare, is_quoted: false, location: token.location });
        let bytes = value.bytes()?;
        // The value of a key that is given by number is already as it goes on the wire.
        let is_named = KEYS.iter().any(|known| known.eq_ignore_ascii_case(name));
        let bytes = if is_named { encode(key, bytes) } else { Some(bytes) };
        let bytes = bytes.ok_or_else(|| value.unexpected(&format!("a value for `{name}`")))?;
        if parameters.0.insert(key, bytes).is_some() {
            return Err(value
                .location
                .diagnostic(format!("`{name}` is given twice"), "Remove one."));
        }
    }
    if let Some(missing) = parameters.missing() {
        let name = KEYS.get(usize::from(missing)).map_or(format!("key{missing}"), |&n| n.into());
        let problem = format!("another key of this record calls for `{name}`");
        return Err(tokens.start.diagnostic(problem, "Add it, or remove what calls for it."));
    }
    Ok(parameters.to_bytes())
}

fn key(name: &str) -> Option<u16> {
    let name = name.to_ascii_lowercase();
    let named = (0..).zip(KEYS).find(|&(_, known)| known == name).map(|(key, _)| key);
    named.or_else(|| name.strip_prefix("key")?.parse().ok())
}

fn encode(key: u16, value: Vec<u8>) -> Option<Vec<u8>> {
    let text = str::from_utf8(&value);
    let each = |item: fn(&str) -> Option<Vec<u8>>| -> Option<Vec<_>> {
        text.ok()?.split(',').map(item).collect()
    };
    match key {
        MANDATORY => {
            let mut keys = each(|name| Some(self::key(name)?.to_be_bytes().into()))?;
            keys.sort();
            let is_sound = keys.is_sorted_by(|a, b| a < b) && keys[0] != MANDATORY.to_be_bytes();
            is_sound.then(|| keys.concat())
        }
        ALPN => protocols(&value),
        NO_DEFAULT_ALPN => value.is_empty().then_some(value),
        PORT => Some(text.ok()?.parse::<u16>().ok()?.to_be_bytes().into()),
        IPV4_HINT => Some(each(|ip| Some(ip.parse::<Ipv4Addr>().ok()?.octets().into()))?.concat()),
        IPV6_HINT => Some(each(|ip| Some(ip.parse::<Ipv6Addr>().ok()?.octets().into()))?.concat()),
        ECH => BASE64.decode(&value).ok(),
        _ => Some(value),
    }
}

/// A list has a second level of escapes, so that an item can hold a comma (appendix A.1).
fn protocols(list: &[u8]) -> Option<Vec<u8>> {
    let (mut encoded, mut item) = (Vec::new(), Vec::new());
    let mut bytes = list.iter().copied().chain([b',']);
    while let Some(byte) = bytes.next() {
        match byte {
            b',' if item.is_empty() => return None,
            b',' => encoded.extend(rdata::character_string(&mem::take(&mut item))?),
            b'\\' => item.push(bytes.next()?),
            _ => item.push(byte),
        }
    }
    item.is_empty().then_some(encoded)
}

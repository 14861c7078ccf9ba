//! Builds header fields from a check's input, and makes changed copies of them.

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::policy::fields::cut;

/// Reads a status, and then three sets of fields with empty lines between them. A line that hyper
/// would refuse is left out.
pub fn read(input: &[u8]) -> (StatusCode, [HeaderMap; 3]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let status = lines.next().and_then(|line| StatusCode::from_bytes(line).ok());
    let head = |_| lines.by_ref().take_while(|line| !line.is_empty()).filter_map(field).collect();
    (status.unwrap_or(StatusCode::OK), std::array::from_fn(head))
}

fn field(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = cut(line, b':');
    Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value?.trim_ascii()).ok()?))
}

pub(crate) fn lines(head: &HeaderMap, name: impl AsHeaderName) -> Vec<Vec<u8>> {
    head.get_all(name).iter().map(|line| line.as_bytes().into()).collect()
}

/// Returns a field's lines joined by commas, in lower case.
pub fn text(head: &HeaderMap, name: impl AsHeaderName) -> String {
    String::from_utf8_lossy(&lines(head, name).join(&b',')).to_ascii_lowercase()
}

/// Returns `head` with `lines` in place of the lines that it has for `name`.
pub(crate) fn with(head: &HeaderMap, name: &'static str, lines: &[Vec<u8>]) -> HeaderMap {
    let mut head = head.clone();
    head.remove(name);
    for line in lines {
        head.append(name, HeaderValue::from_bytes(line).unwrap());
    }
    head
}

pub(crate) fn starting_with(head: &HeaderMap, name: &'static str, line: &str) -> HeaderMap {
    with(head, name, &[vec![line.into()], lines(head, name)].concat())
}

pub(crate) fn ending_with(head: &HeaderMap, name: &'static str, line: &str) -> HeaderMap {
    with(head, name, &[lines(head, name), vec![line.into()]].concat())
}

/// Returns copies of `head`, each with `member` at another position in a list field: on a line of
/// its own, at each end of the last line, and at that line's first and last separator that cannot
/// be between quotes.
pub(crate) fn each_insertion(
    head: &HeaderMap,
    name: &'static str,
    member: &str,
    separator: u8,
) -> Vec<HeaderMap> {
    let mut insertions = vec![ending_with(head, name, member)];
    let mut earlier = lines(head, name);
    let Some(line) = earlier.pop() else { return insertions };
    let is_unquoted = |&at: &usize| {
        line[at] == separator && !(line[..at].contains(&b'"') && line[at..].contains(&b'"'))
    };
    let unquoted: Vec<_> = (0..line.len()).filter(is_unquoted).collect();
    for &at in [0, line.len()].iter().chain(unquoted.first()).chain(unquoted.last()) {
        let line = [&line[..at], member.as_bytes(), &line[at..]].join(&separator);
        let line = line.strip_prefix(&[separator]).unwrap_or(&line);
        let line = line.strip_suffix(&[separator]).unwrap_or(line);
        insertions.push(with(head, name, &[&earlier[..], &[line.into()]].concat()));
    }
    insertions
}

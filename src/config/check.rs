//! What the fuzzer checks: any bytes become a tree whose entries can be traced to their lines, or
//! an error message that is safe to show.
//!
//! The sections are left out, since they open the files and look up the hosts that they name.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;

use super::encoding::decode;
use super::yaml::diagnostic::Diagnostic;
use super::yaml::field::Field;
use super::yaml::quantity::{DAY, TENTH_OF_A_SECOND, show_duration};
use super::yaml::tree::{self, Value};

const FILE: &str = "floodway.yaml";

/// How many values of one input are checked. Aliases multiply the values, and finding the line of
/// each takes another parse of the text.
const MAX_VALUES: usize = 8;

/// Returns whether the input is YAML.
pub(super) fn pool_file(input: &[u8]) -> bool {
    let text = decode(input);
    assert!(!text.contains(['\r', '\u{feff}']));
    let saved_on_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<_> = saved_on_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(decode(&utf16), text);

    let Ok(tree) = tree::parse(&text).map_err(|diagnostic| checked_message(diagnostic, &text))
    else {
        return false;
    };
    let root = Field::root(&tree, Path::new(""));
    let mut unread = children(&root);
    for _ in 0..MAX_VALUES {
        let Some(field) = unread.pop() else { break };
        let message = checked_message(field.expected("this", "Change it."), &text);
        assert_eq!(message.lines().count(), 4, "no line is blamed: {message}");
        quantities_are_in_range(&field);
        unread.extend(children(&field));
    }
    true
}

fn children<'a>(field: &Field<'a>) -> Vec<Field<'a>> {
    match field.entries("key") {
        Ok(entries) => entries.into_iter().map(|(_, field)| field).collect(),
        Err(_) if field.is_map() || field.scalar().is_some() => Vec::new(),
        Err(_) => field.items(),
    }
}

/// A message names the file, ends in a fix, and has nothing that a terminal or a log would act on.
fn checked_message(diagnostic: Diagnostic, text: &str) -> String {
    let rendered = diagnostic.render(Path::new(FILE), text);
    let (message, logged) = (rendered.to_string(), format!("{rendered:#}"));
    assert!(message.starts_with(FILE) && message.ends_with('.'), "{message}");
    assert!(!(message.replace('\n', "") + &logged).contains(char::is_control), "{message}");
    message
}

fn quantities_are_in_range(field: &Field) {
    if let Ok(duration) = field.duration(TENTH_OF_A_SECOND..=DAY) {
        assert!((TENTH_OF_A_SECOND..=DAY).contains(&duration));
        let written = Value::Text(show_duration(&duration));
        let again = Field::root(&written, Path::new("")).duration(TENTH_OF_A_SECOND..=DAY).ok();
        assert_eq!(again.as_ref().map(Duration::as_millis), Some(duration.as_millis()));
    }
    let size = field.size(ByteSize::b(1)..=ByteSize::tib(1)).ok();
    assert!(size.is_none_or(|size| (1..=1 << 40).contains(&size)));
    assert!(field.ratio().ok().is_none_or(|ratio| (0.0..=1.0).contains(&ratio)));
    assert!(field.rate(0.001..=1e9).ok().is_none_or(|rate| (0.001..=1e9).contains(&rate)));
    // A bare number is seconds or bytes, and too vague for a speed.
    let speed = field.speed().ok();
    if let Ok(number) = field.count(1..=86_400_u64) {
        assert_eq!(field.duration(TENTH_OF_A_SECOND..=DAY).ok(), Some(Duration::from_secs(number)));
        assert!(size.is_none_or(|size| size == number) && speed.is_none());
    }
}

#[test]
fn a_damaged_pool_file_gives_a_tree_with_positions_or_a_safe_message() {
    floodway_mutants::survive("pool_file", 3000, pool_file);
}

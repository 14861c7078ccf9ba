//! The guide's recipes. The tests use no other settings for working behind the pool.

use crate::common::namespaces::Host;

const PAGE: &str = include_str!("../../docs/guide/applications.md");
const SHIELD_IN_GUIDE: &str = "192.0.2.10";

/// Returns the code block whose first line is a comment with `title` in it, without that line,
/// and with the address of `shield`.
#[track_caller]
pub(crate) fn recipe(title: &str, shield: &Host) -> String {
    let mut blocks = PAGE.split("```").skip(1).step_by(2);
    let found = blocks.find_map(|block| {
        let (_language, code) = block.split_once('\n')?;
        let (comment, code) = code.split_once('\n')?;
        comment.contains(title).then_some(code)
    });
    found
        .expect("the guide has no such recipe")
        .replace(SHIELD_IN_GUIDE, &shield.address.to_string())
}

//! Says in an operator's words why a text is not YAML.

use std::collections::HashMap;

use super::diagnostic::{Diagnostic, Position, Result};

/// Refuses characters that often come with pasted text. The parser would misread them, or report
/// the wrong position.
pub(crate) fn check_lines(text: &str) -> Result<()> {
    for (line, content) in (1..).zip(text.lines()) {
        for (column, (offset, c)) in (1..).zip(content.char_indices()) {
            if let Some((problem, fix)) = stray_character(&content[..offset], c, &content[offset..])
            {
                return Err(Diagnostic::at(Position { line, column }, problem, fix));
            }
        }
    }
    Ok(())
}

/// Returns the problem and the fix if `c` is not allowed here. The line is `before` and then
/// `rest`, which starts with `c`.
fn stray_character(before: &str, c: char, rest: &str) -> Option<(String, &'static str)> {
    let starts_line = || before.trim_end().is_empty();
    let separates = || starts_line() || before.trim_end().ends_with([':', '-', ',']);
    let code = u32::from(c);
    if c.is_control() && c != '\t' {
        let fix = "Delete it, and save the file as plain text in UTF-8.";
        Some((format!("there is a control character here, U+{code:04X}"), fix))
    } else if c.is_whitespace() && !c.is_ascii() && separates() && !before.contains('#') {
        Some((format!("there is a special space here, U+{code:04X}"), "Use ordinary spaces."))
    } else if rest.starts_with("```") && starts_line() {
        Some(("this is a Markdown code fence".into(), "Delete the line."))
    } else if rest.starts_with("//") && starts_line() {
        Some(("`//` does not start a comment in YAML".into(), "Start it with `#`."))
    } else {
        None
    }
}

/// Refuses an anchor that is defined twice. YAML allows that, but the parser then gives its aliases
/// the value of another anchor.
pub(crate) fn check_anchors(text: &str) -> Result<()> {
    let mut defined = HashMap::new();
    for (line, content) in (1..).zip(text.lines()) {
        let mut column = 1;
        for word in content.split([' ', '\t', '[', ']', '{', '}', ',']) {
            if word.starts_with('#') {
                break;
            }
            if word.strip_prefix('&').is_some_and(|name| !name.is_empty())
                && let Some(first) = defined.insert(word, line)
            {
                let problem = format!("the anchor `{word}` is already defined on line {first}");
                return Err(Diagnostic::at(
                    Position { line, column },
                    problem,
                    "Rename one of them.",
                ));
            }
            column += word.chars().count() + 1;
        }
    }
    Ok(())
}

pub(crate) fn explain(error: &yaml_serde::Error, text: &str) -> Diagnostic {
    let message = error.to_string();
    if message.contains("more than one document") {
        return second_document(text);
    }
    let Some(stopped) = error.location().map(Position::from) else {
        return Diagnostic::in_file(message, "Use fewer aliases within aliases.");
    };
    let problem = message.split(" at line ").next().unwrap_or(&message);
    let began = context_start(&message).unwrap_or(stopped);
    let line = text.lines().nth(stopped.line - 1).unwrap_or("");
    let rest: String = line.chars().skip(stopped.column - 1).collect();
    let alias = message.contains("alias") || message.contains("unknown anchor");

    let (at, fix) = if line.chars().take_while(|c| c.is_whitespace()).any(|c| c == '\t')
        && (rest.starts_with('\t') || message.contains("tab character"))
    {
        (stopped, "Indent with spaces: YAML allows no tabs there.")
    } else if alias {
        let fix = "Put quotes round a value that starts with `*`, as in \"*.iso\". \
                   Without them it refers to an earlier `&anchor`.";
        (began, fix)
    } else if message.contains("escape") || message.contains("hexdecimal") {
        (stopped, "Use single quotes round a value that holds a backslash.")
    } else if message.contains("quoted scalar") {
        (began, "Close the quotes that open here.")
    } else if line.contains("::") {
        (stopped, "Put quotes round a value that holds an IPv6 address, as in \"::1\".")
    } else if message.contains("flow mapping") {
        (
            unclosed_bracket(began, stopped, text),
            "Put a comma between entries, and end each `{` with `}`.",
        )
    } else if message.contains("flow sequence") {
        (
            unclosed_bracket(began, stopped, text),
            "Put a comma between items, and end each `[` with `]`.",
        )
    } else if message.contains("simple key") {
        (began, "Write `key: value`, with a colon and a space.")
    } else if message.contains("cannot start any token") || message.contains("`!` tag") {
        (stopped, "Put quotes round the value.")
    } else {
        let fix = "Line this key up with its neighbours, and see that it and the line above \
                   read `key: value`, with a colon and a space.";
        (stopped, fix)
    };
    Diagnostic::at(at, format!("this is not valid YAML: {problem}"), fix)
}

/// Where the unfinished value began. The parser's message gives that as in
/// "…, while parsing a flow mapping at line 3 column 9".
fn context_start(message: &str) -> Option<Position> {
    let (_, context) = message.split_once(", while ")?;
    let (line, column) = context.split_once(" at line ")?.1.split_once(" column ")?;
    Some(Position { line: line.parse().ok()?, column: column.parse().ok()? })
}

/// Chooses the position to show, since the parser stops some way past a missing bracket.
///
/// If content follows the opening bracket, it was probably meant to close on the same line. If the
/// opening bracket ends its line, as in JSON, a comma is probably missing where the parser stopped.
fn unclosed_bracket(began: Position, stopped: Position, text: &str) -> Position {
    let opening = text.lines().nth(began.line - 1).unwrap_or("");
    let content_beside = opening.trim_end().chars().count() > began.column;
    let ran_out = stopped.line > text.lines().count();
    if ran_out || (content_beside && began.line != stopped.line) { began } else { stopped }
}

fn second_document(text: &str) -> Diagnostic {
    let is_blank = |line: &str| line.trim().is_empty() || line.trim().starts_with(['#', '%']);
    let mut later = (1..).zip(text.lines()).skip_while(|(_, line)| is_blank(line)).skip(1);
    let (problem, fix) = ("a second YAML document starts here", "Keep the pool in one document.");
    match later.find(|(_, line)| line.starts_with("---") || line.starts_with("...")) {
        Some((line, _)) => Diagnostic::at(Position { line, column: 1 }, problem, fix),
        None => Diagnostic::in_file("there is more after the end of the YAML document", fix),
    }
}

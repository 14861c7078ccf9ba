//! Says in an operator's words why a text is not YAML.

use super::mistake::{Mistake, Position, Result};

/// Refuses characters that cannot be seen, which the parser would misread or report with no line.
pub(super) fn check_characters(text: &str) -> Result<()> {
    for (line, content) in (1..).zip(text.lines()) {
        let mut indenting = true;
        for (column, c) in (1..).zip(content.chars()) {
            indenting &= c.is_whitespace();
            let (kind, fix) = if c.is_control() && c != '\t' {
                ("a control character", "Delete it, and save the file as plain text in UTF-8.")
            } else if indenting && !c.is_ascii() {
                ("a special space", "Indent with ordinary spaces.")
            } else {
                continue;
            };
            let problem = format!("there is {kind} here, U+{:04X}", u32::from(c));
            return Err(Mistake::at(Position { line, column }, problem, fix));
        }
    }
    Ok(())
}

pub(super) fn explain(error: &yaml_serde::Error, text: &str) -> Mistake {
    let said = error.to_string();
    if said.contains("more than one document") {
        return second_document(text);
    }
    let Some(stopped) = error.location().map(Position::from) else {
        return Mistake::in_file(said, "Use fewer aliases within aliases.");
    };
    let complaint = said.split(" at line ").next().unwrap_or(&said);
    let began = beginning(&said).unwrap_or(stopped);
    let line = text.lines().nth(stopped.line - 1).unwrap_or("");
    let rest: String = line.chars().skip(stopped.column - 1).collect();
    let alias = said.contains("alias") || said.contains("unknown anchor");

    let (at, fix) = if line.chars().take_while(|c| c.is_whitespace()).any(|c| c == '\t')
        && (rest.starts_with('\t') || said.contains("tab character"))
    {
        (stopped, "Indent with spaces: YAML allows no tabs there.")
    } else if alias {
        let fix = "Put quotes round a value that starts with `*`, as in \"*.iso\". \
                   Without them it refers to an earlier `&anchor`.";
        (began, fix)
    } else if said.contains("escape") || said.contains("hexdecimal") {
        (stopped, "Use single quotes round a value that holds a backslash.")
    } else if said.contains("quoted scalar") {
        (began, "Close the quotes that open here.")
    } else if line.contains("::") {
        (stopped, "Put quotes round a value that holds an IPv6 address, as in \"::1\".")
    } else if said.contains("flow mapping") {
        (unclosed(began, stopped, text), "Put a comma between entries, and end each `{` with `}`.")
    } else if said.contains("flow sequence") {
        (unclosed(began, stopped, text), "Put a comma between items, and end each `[` with `]`.")
    } else if said.contains("simple key") {
        (began, "Write `key: value`, with a colon and a space.")
    } else if said.contains("cannot start any token") || said.contains("`!` tag") {
        (stopped, "Put quotes round the value.")
    } else {
        let fix = "Line this key up with its neighbours, and see that it and the line above \
                   read `key: value`, with a colon and a space.";
        (stopped, fix)
    };
    Mistake::at(at, format!("this is not valid YAML: {complaint}"), fix)
}

/// Where the unfinished thing began, from "…, while parsing a flow mapping at line 3 column 9".
fn beginning(said: &str) -> Option<Position> {
    let (_, context) = said.split_once(", while ")?;
    let (line, column) = context.split_once(" at line ")?.1.split_once(" column ")?;
    Some(Position { line: line.parse().ok()?, column: column.parse().ok()? })
}

/// The parser stops some way past a missing bracket. One that opens with content beside it was
/// meant to close on that line; one that ends its line, as in JSON, is likelier to lack a comma.
fn unclosed(began: Position, stopped: Position, text: &str) -> Position {
    let opening = text.lines().nth(began.line - 1).unwrap_or("");
    let content_beside = opening.trim_end().chars().count() > began.column;
    let ran_out = stopped.line > text.lines().count();
    if ran_out || (content_beside && began.line != stopped.line) { began } else { stopped }
}

fn second_document(text: &str) -> Mistake {
    let is_blank = |line: &str| line.trim().is_empty() || line.trim().starts_with(['#', '%']);
    let mut later = (1..).zip(text.lines()).skip_while(|(_, line)| is_blank(line)).skip(1);
    let (problem, fix) = ("a second YAML document starts here", "Keep the pool in one document.");
    match later.find(|(_, line)| line.starts_with("---") || line.starts_with("...")) {
        Some((line, _)) => Mistake::at(Position { line, column: 1 }, problem, fix),
        None => Mistake::in_file("there is more after the end of the YAML document", fix),
    }
}

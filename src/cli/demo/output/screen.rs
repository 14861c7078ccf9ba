//! Where the demo writes, and how it writes colours, numbers and prose.
//!
//! Lines are only ever added, so a pipe or a CI log gets the same output as a terminal. `anstream`
//! removes the colours if the output is not a terminal, and under `NO_COLOR`.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anstyle::{AnsiColor, Style};

pub(crate) const WIDTH: usize = 79;

pub(crate) const PLAIN: Style = Style::new();
pub(crate) const STRONG: Style = Style::new().bold();
pub(crate) const FAINT: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default();
pub(crate) const POOL: Style = AnsiColor::Cyan.on_default();
pub(crate) const EVENT: Style = AnsiColor::Yellow.on_default();

pub(crate) struct Screen(Box<dyn Write>);

impl Screen {
    pub(crate) fn stdout() -> Self {
        Self(Box::new(anstream::stdout()))
    }

    pub(crate) fn stderr() -> Self {
        Self(Box::new(anstream::stderr()))
    }

    /// Leaves standard output to the JSON, and shows progress only on a terminal.
    pub(crate) fn beside_json() -> Self {
        if io::stderr().is_terminal() { Self::stderr() } else { Self(Box::new(io::sink())) }
    }

    pub(crate) fn line(&mut self, line: impl Display) -> io::Result<()> {
        writeln!(self.0, "{line}")
    }

    pub(crate) fn heading(&mut self, title: &str) -> io::Result<()> {
        let rule = "─".repeat(WIDTH.saturating_sub(title.chars().count() + 1));
        self.line(format_args!("\n{} {}", paint(STRONG, title), paint(FAINT, rule)))
    }

    pub(crate) fn paragraph(&mut self, text: &str) -> io::Result<()> {
        wrap(text).iter().try_for_each(|line| self.line(line))
    }
}

/// Text in a style. A width in the format string pads the text, not the escape codes.
pub(crate) fn paint(style: Style, text: impl Display) -> impl Display {
    std::fmt::from_fn(move |f| {
        write!(f, "{style}")?;
        text.fmt(f)?;
        write!(f, "{style:#}")
    })
}

/// Breaks at spaces, but not between a number and its unit.
fn wrap(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    let mut words = text.split_whitespace().peekable();
    while let Some(word) = words.next() {
        let unit = words.next_if(|next| matches!(next.trim_end_matches([',', '.']), "s" | "ms"));
        let word = unit.map_or_else(|| word.to_owned(), |unit| format!("{word} {unit}"));
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < WIDTH => {
                line.extend([" ", &word]);
            }
            _ => lines.push(word),
        }
    }
    lines
}

pub(crate) fn thousands(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prose_fits_the_screen_and_loses_no_word() {
        let text = "it took 50 ms, or up to 2 s. ".repeat(40);
        let lines = wrap(&text);
        assert!(lines.iter().all(|line| line.len() <= WIDTH && !line.starts_with(['s', 'm'])));
        assert_eq!(lines.join(" "), text.trim_end());
    }

    #[test]
    fn colour_takes_up_no_columns() {
        assert_eq!(format!("{:>4}", paint(BAD, 12)), "\x1b[31m  12\x1b[0m");
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([0, 999, 5004, 1_000_000].map(thousands), ["0", "999", "5,004", "1,000,000"]);
    }
}

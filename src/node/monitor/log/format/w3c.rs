//! Reads the W3C's extended format, as IIS writes it. A `#Fields:` line names the columns.

use super::super::entry::ParsedLine;
use super::named;

const DIRECTIVES: [&str; 7] =
    ["#Version", "#Fields", "#Software", "#Start-Date", "#End-Date", "#Date", "#Remark"];

/// The names of the columns. They come from one line, so the limit on lines bounds their size.
#[derive(Default)]
pub(super) struct Columns(Vec<String>);

impl Columns {
    pub(super) fn read_directive(&mut self, line: &str) -> Option<ParsedLine<'static>> {
        let (directive, rest) = line.split_once(':')?;
        if directive == "#Fields" {
            self.0 = rest.split_ascii_whitespace().map(str::to_owned).collect();
        }
        DIRECTIVES.contains(&directive).then_some(ParsedLine::NoRequest)
    }

    pub(super) fn read(&self, line: &str) -> Option<ParsedLine<'static>> {
        let values = line.split_ascii_whitespace();
        if values.clone().count() != self.0.len() {
            return None;
        }
        let names = self.0.iter().map(String::as_str);
        named::read(&names.zip(values.map(Into::into)).collect::<Vec<_>>())
    }
}

//! Cuts a zone file into statements, and those into tokens.

use std::iter::Peekable;
use std::path::Path;
use std::str::CharIndices;
use std::sync::Arc;
use std::vec;

use super::token::Token;
use super::{Diagnostic, Location, Result};

/// Ctrl-Z, with which `copy` on Windows ends the files that it joins.
const END_MARK: char = '\u{1a}';

/// A record or a directive: one line, or several that parentheses hold together.
pub(super) struct Statement<'t> {
    /// The location of the first token.
    pub(super) start: Location,
    /// An indented record has no name of its own, and takes that of the record above.
    pub(super) is_indented: bool,
    /// The last comment that follows a token, with its `;`.
    pub(super) comment: &'t str,
    last: Location,
    tokens: vec::IntoIter<Token<'t>>,
}

impl<'t> Statement<'t> {
    pub(super) fn peek(&self) -> Option<&Token<'t>> {
        self.rest().first()
    }

    pub(super) fn rest(&self) -> &[Token<'t>] {
        self.tokens.as_slice()
    }

    pub(super) fn next_if(&mut self, wanted: impl FnOnce(&Token) -> bool) -> Option<Token<'t>> {
        self.peek().is_some_and(wanted).then(|| self.tokens.next())?
    }

    pub(super) fn require(&mut self, wanted: &str) -> Result<Token<'t>> {
        self.tokens.next().ok_or_else(|| self.last.diagnostic(format!("{wanted} is missing"), ""))
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.tokens.next().map_or(Ok(()), |token| {
            let problem = format!("`{}` is one word too many", token.text);
            Err(token.location.diagnostic(problem, "A comment starts with `;`."))
        })
    }
}

impl<'t> Iterator for Statement<'t> {
    type Item = Token<'t>;

    fn next(&mut self) -> Option<Token<'t>> {
        self.tokens.next()
    }
}

pub(super) struct Lexer<'t> {
    text: &'t str,
    rest: Peekable<CharIndices<'t>>,
    /// The location of the next character.
    here: Location,
}

impl<'t> Lexer<'t> {
    pub(super) fn new(file: Arc<Path>, text: &'t str) -> Self {
        let here = Location { file, line: 1, column: 1 };
        Self { text, rest: text.char_indices().peekable(), here }
    }

    pub(super) fn statement(&mut self) -> Result<Option<Statement<'t>>> {
        let (mut tokens, mut open, mut comment) = (Vec::new(), Vec::new(), "");
        while let Some(c) = self.peek() {
            match c {
                '\n' if open.is_empty() && !tokens.is_empty() => break,
                ';' if tokens.is_empty() => _ = self.comment(),
                ';' => comment = self.comment(),
                '"' => tokens.push(self.quoted()?),
                c if !ends_token(c) => tokens.push(self.bare()?),
                _ => {
                    if c == '(' {
                        open.push(self.here.clone());
                    } else if c == ')' && open.pop().is_none() {
                        return Err(self.here.diagnostic("this `)` closes nothing", "Remove it."));
                    }
                    self.take_if(|_| true);
                }
            }
        }
        if let Some(location) = open.first() {
            return Err(location.diagnostic("this `(` is never closed", "End the record with `)`."));
        }
        let ends = tokens.first().zip(tokens.last());
        let ends = ends.map(|(first, last)| (first.location.clone(), last.location.clone()));
        Ok(ends.map(|(start, last)| Statement {
            is_indented: start.column > 1,
            comment,
            start,
            last,
            tokens: tokens.into_iter(),
        }))
    }

    fn comment(&mut self) -> &'t str {
        let start = self.offset();
        while self.take_if(|c| c != '\n') {}
        &self.text[start..self.offset()]
    }

    fn bare(&mut self) -> Result<Token<'t>> {
        let location = self.here.clone();
        let text = self.run_until(ends_token)?;
        match text.chars().find(|c| !c.is_ascii()) {
            None => Ok(Token { text, is_quoted: false, location }),
            Some(c) => Err(not_ascii(&location, c)),
        }
    }

    fn quoted(&mut self) -> Result<Token<'t>> {
        let location = self.here.clone();
        self.take_if(|c| c == '"');
        let text = self.run_until(|c| c == '"' || c == '\n')?;
        if !self.take_if(|c| c == '"') {
            let fix = "Close it on this line. Long text goes in parts: `( \"one\" \"two\" )`.";
            return Err(location.diagnostic("this quote is never closed", fix));
        }
        Ok(Token { text, is_quoted: true, location })
    }

    /// Takes the text up to the first unescaped character for which `ends` is true.
    fn run_until(&mut self, ends: fn(char) -> bool) -> Result<&'t str> {
        let (start, mut is_escaped) = (self.offset(), false);
        while let Some(c) = self.peek().filter(|&c| (is_escaped && c != '\n') || !ends(c)) {
            if c == char::REPLACEMENT_CHARACTER || (c.is_control() && c != '\t') {
                let problem = "this is not text, or is in an unknown encoding";
                let fix = "Save the file as UTF-8. If it is a BIND secondary's copy, convert it: \
                           `named-compilezone -f raw -o NEW_FILE ZONE FILE`.";
                return Err(self.here.diagnostic(problem, fix));
            }
            is_escaped = c == '\\' && !is_escaped;
            self.take_if(|_| true);
        }
        Ok(&self.text[start..self.offset()])
    }

    fn peek(&mut self) -> Option<char> {
        self.rest.peek().map(|&(_, c)| c)
    }

    fn offset(&mut self) -> usize {
        self.rest.peek().map_or(self.text.len(), |&(offset, _)| offset)
    }

    fn take_if(&mut self, wanted: impl Fn(char) -> bool) -> bool {
        let Some((_, c)) = self.rest.next_if(|&(_, c)| wanted(c)) else { return false };
        let Location { line, column, .. } = &mut self.here;
        (*line, *column) = if c == '\n' { (*line + 1, 1) } else { (*line, *column + 1) };
        true
    }
}

/// White space includes the no-break spaces that come with text from a web page.
fn ends_token(c: char) -> bool {
    c.is_whitespace() || matches!(c, ';' | '(' | ')' | '"' | END_MARK)
}

/// BIND would take the bytes as they are, and serve something that nobody meant.
fn not_ascii(location: &Location, c: char) -> Diagnostic {
    let fix = match c {
        '“' | '”' | '„' | '‘' | '’' => "Use plain quotes: `\"`.",
        _ => "Write an international name in its xn-- form, and put text in quotes.",
    };
    location.diagnostic(format!("`{}` is not ASCII", c.escape_debug()), fix)
}

//! Cuts a zone file into statements, and those into words.

use std::iter::Peekable;
use std::path::Path;
use std::str::CharIndices;
use std::sync::Arc;
use std::vec;

use super::word::Word;
use super::{Fault, Place, Result};

/// Ctrl-Z, with which `copy` on Windows ends the files that it joins.
const END_MARK: char = '\u{1a}';

/// A record or a directive: one line, or several that parentheses hold together.
pub(super) struct Statement<'t> {
    /// Of the first word. A record that is indented has no name of its own.
    pub(super) start: Place,
    pub(super) is_indented: bool,
    /// The last one after a word, with its `;`.
    pub(super) comment: &'t str,
    last: Place,
    words: vec::IntoIter<Word<'t>>,
}

impl<'t> Statement<'t> {
    pub(super) fn peek(&self) -> Option<&Word<'t>> {
        self.rest().first()
    }

    pub(super) fn rest(&self) -> &[Word<'t>] {
        self.words.as_slice()
    }

    pub(super) fn next_if(&mut self, wanted: impl FnOnce(&Word) -> bool) -> Option<Word<'t>> {
        self.peek().is_some_and(wanted).then(|| self.words.next())?
    }

    pub(super) fn require(&mut self, wanted: &str) -> Result<Word<'t>> {
        self.words.next().ok_or_else(|| self.last.fault(format!("{wanted} is missing"), ""))
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.words.next().map_or(Ok(()), |word| {
            let problem = format!("`{}` is one word too many", word.text);
            Err(word.place.fault(problem, "A comment starts with `;`."))
        })
    }
}

impl<'t> Iterator for Statement<'t> {
    type Item = Word<'t>;

    fn next(&mut self) -> Option<Word<'t>> {
        self.words.next()
    }
}

pub(super) struct Lexer<'t> {
    text: &'t str,
    rest: Peekable<CharIndices<'t>>,
    /// Of the next character.
    here: Place,
}

impl<'t> Lexer<'t> {
    pub(super) fn new(file: Arc<Path>, text: &'t str) -> Self {
        let here = Place { file, line: 1, column: 1 };
        Self { text, rest: text.char_indices().peekable(), here }
    }

    pub(super) fn statement(&mut self) -> Result<Option<Statement<'t>>> {
        let (mut words, mut open, mut comment) = (Vec::new(), Vec::new(), "");
        while let Some(c) = self.peek() {
            match c {
                '\n' if open.is_empty() && !words.is_empty() => break,
                ';' if words.is_empty() => _ = self.comment(),
                ';' => comment = self.comment(),
                '"' => words.push(self.quoted()?),
                c if !ends_word(c) => words.push(self.bare()?),
                _ => {
                    if c == '(' {
                        open.push(self.here.clone());
                    } else if c == ')' && open.pop().is_none() {
                        return Err(self.here.fault("this `)` closes nothing", "Remove it."));
                    }
                    self.take_if(|_| true);
                }
            }
        }
        if let Some(place) = open.first() {
            return Err(place.fault("this `(` is never closed", "End the record with `)`."));
        }
        let ends = words.first().zip(words.last());
        let ends = ends.map(|(first, last)| (first.place.clone(), last.place.clone()));
        Ok(ends.map(|(start, last)| Statement {
            is_indented: start.column > 1,
            comment,
            start,
            last,
            words: words.into_iter(),
        }))
    }

    fn comment(&mut self) -> &'t str {
        let start = self.offset();
        while self.take_if(|c| c != '\n') {}
        &self.text[start..self.offset()]
    }

    fn bare(&mut self) -> Result<Word<'t>> {
        let place = self.here.clone();
        let text = self.run_until(ends_word)?;
        match text.chars().find(|c| !c.is_ascii()) {
            None => Ok(Word { text, is_quoted: false, place }),
            Some(c) => Err(not_ascii(&place, c)),
        }
    }

    fn quoted(&mut self) -> Result<Word<'t>> {
        let place = self.here.clone();
        self.take_if(|c| c == '"');
        let text = self.run_until(|c| c == '"' || c == '\n')?;
        if !self.take_if(|c| c == '"') {
            let fix = "Close it on this line. Long text goes in parts: `( \"one\" \"two\" )`.";
            return Err(place.fault("this quote is never closed", fix));
        }
        Ok(Word { text, is_quoted: true, place })
    }

    /// The text up to a character that `ends` it and is not escaped.
    fn run_until(&mut self, ends: fn(char) -> bool) -> Result<&'t str> {
        let (start, mut is_escaped) = (self.offset(), false);
        while let Some(c) = self.peek().filter(|&c| (is_escaped && c != '\n') || !ends(c)) {
            if c == char::REPLACEMENT_CHARACTER || (c.is_control() && c != '\t') {
                let problem = "this is not text, or is in an unknown encoding";
                let fix = "Save the file as UTF-8. If it is a BIND secondary's copy, convert it: \
                           `named-compilezone -f raw -o NEW_FILE ZONE FILE`.";
                return Err(self.here.fault(problem, fix));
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
        let Place { line, column, .. } = &mut self.here;
        (*line, *column) = if c == '\n' { (*line + 1, 1) } else { (*line, *column + 1) };
        true
    }
}

/// White space includes the no-break spaces that come with text from a web page.
fn ends_word(c: char) -> bool {
    c.is_whitespace() || matches!(c, ';' | '(' | ')' | '"' | END_MARK)
}

/// BIND would take the bytes as they are, and serve something that nobody meant.
fn not_ascii(place: &Place, c: char) -> Fault {
    let fix = match c {
        '“' | '”' | '„' | '‘' | '’' => "Use plain quotes: `\"`.",
        _ => "Write an international name in its xn-- form, and put text in quotes.",
    };
    place.fault(format!("`{}` is not ASCII", c.escape_debug()), fix)
}

//! Reads HTTP/1.1 messages (RFC 9112), with none of the code that the product reads them with.

use std::io::{self, BufRead, ErrorKind, Read};

/// A request line or a status line, and the fields under it.
#[derive(Clone, Debug)]
pub(super) struct Head {
    line: String,
    fields: Vec<(String, String)>,
}

impl Head {
    pub(super) fn read(wire: &mut impl BufRead) -> io::Result<Self> {
        let mut head = Self { line: read_line(wire)?, fields: Vec::new() };
        loop {
            let field = read_line(wire)?;
            if field.is_empty() {
                return Ok(head);
            }
            let (name, value) = field.split_once(':').ok_or_else(|| malformed(&field))?;
            head.fields.push((name.into(), value.trim().into()));
        }
    }

    /// A word of the first line.
    pub(super) fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }

    /// The first field of that name.
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        self.values(name).next()
    }

    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.fields.iter().filter(move |(other, _)| other.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str())
    }

    /// Returns all fields but those that change as a copy ages.
    pub(super) fn fields_without_age(&self) -> impl Iterator<Item = &(String, String)> {
        self.fields
            .iter()
            .filter(|(name, _)| !["age", "cache-status"].contains(&&*name.to_lowercase()))
    }

    /// How the body is framed, if the head says.
    pub(super) fn framing(&self) -> Option<Framing> {
        match self.field("Transfer-Encoding") {
            Some(_) => Some(Framing::BetweenChunks),
            None => Some(Framing::Length(self.field("Content-Length")?.parse().unwrap())),
        }
    }
}

/// A reader's position in a body. The numbers are the bytes still to come.
#[derive(Clone, Copy, Debug)]
pub(super) enum Framing {
    Length(usize),
    BetweenChunks,
    InChunk(usize),
    UntilClose,
}

/// A body without its framing. One that is cut short ends in an error.
pub(super) struct Body<R> {
    pub(super) wire: R,
    pub(super) framing: Framing,
}

impl<R: BufRead> Read for Body<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.framing = match &mut self.framing {
                Framing::UntilClose => return self.wire.read(buffer),
                Framing::Length(0) => return Ok(0),
                Framing::BetweenChunks => read_chunk_size(&mut self.wire)?,
                Framing::InChunk(0) => match read_line(&mut self.wire)?.as_str() {
                    "" => Framing::BetweenChunks,
                    excess => return Err(malformed(excess)),
                },
                Framing::Length(left) | Framing::InChunk(left) => {
                    let count = self.wire.by_ref().take(*left as u64).read(buffer)?;
                    *left -= count;
                    return if count > 0 {
                        Ok(count)
                    } else {
                        Err(ErrorKind::UnexpectedEof.into())
                    };
                }
            };
        }
    }
}

fn read_chunk_size(wire: &mut impl BufRead) -> io::Result<Framing> {
    let line = read_line(wire)?;
    match usize::from_str_radix(&line, 16).map_err(|_| malformed(&line))? {
        0 => {
            while !read_line(wire)?.is_empty() {}
            Ok(Framing::Length(0))
        }
        size => Ok(Framing::InChunk(size)),
    }
}

fn read_line(wire: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    wire.read_line(&mut line)?;
    Ok(line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?.into())
}

fn malformed(line: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("not HTTP: {line:?}"))
}

//! What the origin says to one request, and at what pace.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;

use super::Gate;

/// The length of the smallest body that has to queue for a slot.
pub(crate) const LARGE: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct Reply {
    /// `None` if there is to be no reply at all.
    status: Option<u16>,
    fields: String,
    chunked: bool,
    before_head: Option<Gate>,
    body: Vec<Step>,
}

#[derive(Clone)]
enum Step {
    Send(Vec<u8>),
    Wait(Gate),
    HangUp,
}

impl Reply {
    /// A reply with no body yet, and no caching fields.
    pub(crate) fn status(status: u16) -> Self {
        Self { status: Some(status), ..Self::hang_up() }
    }

    /// Closes the connection without sending anything.
    pub(crate) fn hang_up() -> Self {
        Self {
            status: None,
            fields: String::new(),
            chunked: false,
            before_head: None,
            body: Vec::new(),
        }
    }

    pub(crate) fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self::status(200).then(body)
    }

    /// A 200 that stays fresh for longer than any test lasts.
    pub(crate) fn fresh(body: impl Into<Vec<u8>>) -> Self {
        Self::ok(body).header("Cache-Control", "max-age=3600")
    }

    /// A 200 that is already stale when it arrives, so that a test need not wait for that.
    pub(crate) fn expired(body: impl Into<Vec<u8>>) -> Self {
        Self::ok(body).header("Cache-Control", "max-age=60").header("Age", "60")
    }

    /// A fresh 200 with a body of [`LARGE`] bytes.
    pub(crate) fn large(content_type: &str) -> Self {
        Self::fresh(vec![b'~'; LARGE]).header("Content-Type", content_type)
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }

    /// Sends each piece of the body as a chunk, in place of a `Content-Length`.
    pub(crate) fn chunked(self, chunked: bool) -> Self {
        Self { chunked, ..self }
    }

    /// Sends nothing, not even the head, until the gate opens.
    pub(crate) fn held_at(self, gate: &Gate) -> Self {
        Self { before_head: Some(gate.clone()), ..self }
    }

    /// Adds a piece to the body.
    pub(crate) fn then(self, piece: impl Into<Vec<u8>>) -> Self {
        self.step(Step::Send(piece.into()))
    }

    pub(crate) fn then_wait_at(self, gate: &Gate) -> Self {
        self.step(Step::Wait(gate.clone()))
    }

    /// Closes the connection here. Later pieces are promised by the head, and never come.
    pub(crate) fn then_hang_up(self) -> Self {
        self.step(Step::HangUp)
    }

    fn step(mut self, step: Step) -> Self {
        self.body.push(step);
        self
    }

    pub(super) fn wait_for_head(&self) -> io::Result<()> {
        self.before_head.as_ref().map_or(Ok(()), pass)
    }

    /// After an error the connection is to be closed.
    pub(super) fn send(&self, mut wire: &TcpStream, with_body: bool) -> io::Result<()> {
        let status = self.status.ok_or(ErrorKind::ConnectionAborted)?;
        wire.write_all(self.head(status).as_bytes())?;
        if !with_body {
            return Ok(());
        }
        for step in &self.body {
            match step {
                Step::Send(piece) if self.chunked && !piece.is_empty() => {
                    let size = format!("{:x}\r\n", piece.len());
                    wire.write_all(&[size.as_bytes(), piece, b"\r\n"].concat())?;
                }
                Step::Send(piece) => wire.write_all(piece)?,
                Step::Wait(gate) => pass(gate)?,
                Step::HangUp => return Err(ErrorKind::ConnectionAborted.into()),
            }
        }
        wire.write_all(if self.chunked { b"0\r\n\r\n" } else { b"" })
    }

    fn head(&self, status: u16) -> String {
        let size = |step: &Step| if let Step::Send(piece) = step { piece.len() } else { 0 };
        let framing = if self.chunked {
            "Transfer-Encoding: chunked".into()
        } else {
            format!("Content-Length: {}", self.body.iter().map(size).sum::<usize>())
        };
        format!("HTTP/1.1 {status} Scripted\r\n{}{framing}\r\n\r\n", self.fields)
    }
}

fn pass(gate: &Gate) -> io::Result<()> {
    if gate.pass() { Ok(()) } else { Err(ErrorKind::TimedOut.into()) }
}

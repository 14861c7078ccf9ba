//! One end of a connection, on which a test spells out every byte, as visitor or as origin.

use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::message::{Body, Framing, Head};
use super::{Response, SITE};
use crate::common::wait::DEADLINE;

pub(super) trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// The bytes that were already read, and then the connection itself.
type Input = io::Chain<Cursor<Vec<u8>>, Box<dyn Stream>>;

/// Dropping it closes the connection.
pub(crate) struct RawConnection(BufReader<Input>);

impl RawConnection {
    #[track_caller]
    pub(crate) fn to(server: SocketAddr) -> Self {
        Self::resume(&[], TcpStream::connect_timeout(&server, DEADLINE).unwrap())
    }

    /// Takes over a connection from which `unread` has been taken already.
    pub(super) fn resume(unread: &[u8], stream: TcpStream) -> Self {
        Self::over(unread, with_deadlines(stream))
    }

    /// Whatever has arrived and was not read is lost.
    pub(super) fn into_stream(self) -> Box<dyn Stream> {
        self.0.into_inner().into_inner().1
    }

    pub(super) fn over(unread: &[u8], stream: impl Stream + 'static) -> Self {
        let stream: Box<dyn Stream> = Box::new(stream);
        Self(BufReader::new(Cursor::new(unread.to_vec()).chain(stream)))
    }

    #[track_caller]
    pub(crate) fn send_text(&mut self, text: &str) -> &mut Self {
        let (_, stream) = self.0.get_mut().get_mut();
        stream.write_all(text.as_bytes()).expect("the other end has gone");
        self
    }

    /// Sends the head of a request to [`SITE`], such as `GET /`.
    #[track_caller]
    pub(crate) fn ask(&mut self, request: &str, fields: &[&str]) -> &mut Self {
        let fields: String = fields.iter().map(|field| format!("{field}\r\n")).collect();
        self.send_text(&format!("{request} HTTP/1.1\r\nHost: {SITE}\r\n{fields}\r\n"))
    }

    /// Reads until `text` has come, and returns all that was read.
    #[track_caller]
    pub(crate) fn read_through(&mut self, text: &str) -> String {
        let (mut heard, last) = (Vec::new(), text.bytes().last().unwrap());
        while !heard.ends_with(text.as_bytes()) {
            let count = self.0.read_until(last, &mut heard).unwrap_or(0);
            assert!(count > 0, "{text:?} did not come: {:.200}", String::from_utf8_lossy(&heard));
        }
        String::from_utf8(heard).unwrap()
    }

    /// Reads the next response's head, interim or final, and nothing after it.
    #[track_caller]
    pub(crate) fn head(&mut self) -> Response {
        let head = Head::read(&mut self.0).expect("no response head came");
        Response { status: head.word(1).parse().unwrap(), head, body: Vec::new() }
    }

    /// Reads the next final response, and leaves the connection ready for another.
    #[track_caller]
    pub(crate) fn response(&mut self) -> Response {
        let mut response = self.head();
        while response.status < 200 {
            response = self.head();
        }
        let framing = response.head.framing().unwrap_or(Framing::UntilClose);
        let mut body = Body { wire: &mut self.0, framing };
        body.read_to_end(&mut response.body).expect("the body did not come whole");
        response
    }

    /// Reads until the other end closes. A reset is an error.
    pub(crate) fn rest(&mut self) -> io::Result<String> {
        io::read_to_string(&mut self.0)
    }
}

pub(super) fn with_deadlines(stream: TcpStream) -> TcpStream {
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    stream
}

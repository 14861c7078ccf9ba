//! A file as a web server sends it: with a validator, and in ranges.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Gate, Node, Origin, ReceivedRequest, Reply, Request, Response, noise};

#[derive(Clone)]
pub(crate) struct File {
    pub(crate) bytes: Arc<[u8]>,
    /// `None` for a file with no validator.
    pub(crate) tag: Option<String>,
    pub(crate) cache_control: &'static str,
    pub(crate) advertises_ranges: bool,
    pub(crate) honours_ranges: bool,
    /// A response that passes this offset stops there until the gate opens.
    pub(crate) pause: Option<(usize, Gate)>,
    /// The ranges of the responses that have been begun, oldest first.
    sent: Arc<Mutex<Vec<Range<usize>>>>,
}

impl File {
    pub(crate) const PATH: &str = "/film";

    pub(crate) fn new(version: u8, length: usize) -> Self {
        Self {
            bytes: noise(version, length).into(),
            tag: Some(format!("\"{version}\"")),
            cache_control: "max-age=3600",
            advertises_ranges: true,
            honours_ranges: true,
            pause: None,
            sent: Arc::default(),
        }
    }

    pub(crate) fn pause_at(&mut self, offset: usize) -> Gate {
        self.pause.insert((offset, Gate::closed())).1.clone()
    }

    /// From now on `origin` sends it, as it is now, at [`Self::PATH`].
    pub(crate) fn put_on(&self, origin: &Origin) {
        let file = self.clone();
        origin.on_each(Self::PATH, move |request| file.reply(request));
    }

    pub(crate) fn sent(&self) -> Vec<Range<usize>> {
        self.sent.lock().clone()
    }

    /// A response that was closed early counts in full.
    pub(crate) fn bytes_sent(&self) -> usize {
        self.sent().iter().map(Range::len).sum()
    }

    pub(crate) fn request(node: &Node, range: &Range<usize>) -> Request {
        let field = format!("bytes={}-{}", range.start, range.end - 1);
        node.request("GET", Self::PATH).header("Range", &field)
    }

    /// Gets a range from `node`, and checks its bytes.
    #[track_caller]
    pub(crate) fn read(&self, node: &Node, range: Range<usize>) -> Response {
        let response = Self::request(node, &range).fetch();
        assert_eq!(response.status, 206, "{range:?}: {:?}", response.header("Cache-Status"));
        assert!(response.body == self.bytes[range.clone()], "{range:?} has the wrong bytes");
        response
    }

    #[track_caller]
    pub(crate) fn assert_is(&self, response: &Response) {
        assert_eq!(response.status, 200, "{:?}", response.header("Cache-Status"));
        assert!(*response.body == *self.bytes, "{} wrong bytes came", response.body.len());
    }

    pub(crate) fn reply(&self, request: &ReceivedRequest) -> Reply {
        let (length, tag) = (self.bytes.len(), self.tag.as_deref());
        let wanted = request.header("Range").filter(|_| self.honours_ranges).and_then(|field| {
            let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
            Some(
                first.parse().ok()?
                    ..last.parse().map_or(length, |last: usize| length.min(last + 1)),
            )
        });
        let (mut reply, range) = match wanted {
            _ if request.header("If-Match").is_some_and(|it| Some(it) != tag) => {
                return Reply::status(412);
            }
            _ if tag.is_some() && request.header("If-None-Match") == tag => {
                (Reply::status(304), 0..0)
            }
            Some(range) if range.is_empty() => return Reply::status(416),
            Some(range) => {
                let field = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                (Reply::status(206).header("Content-Range", &field), range)
            }
            None if self.advertises_ranges => {
                (Reply::status(200).header("Accept-Ranges", "bytes"), 0..length)
            }
            None => (Reply::status(200), 0..length),
        };
        reply =
            reply.header("Content-Type", "video/mp4").header("Cache-Control", self.cache_control);
        reply = tag.into_iter().fold(reply, |reply, tag| reply.header("ETag", tag));
        self.sent.lock().extend((!range.is_empty()).then(|| range.clone()));
        match self.pause.as_ref().filter(|(offset, _)| range.contains(offset)) {
            Some((offset, gate)) => {
                let reply = reply.then(&self.bytes[range.start..*offset]).then_wait_at(gate);
                reply.then(&self.bytes[*offset..range.end])
            }
            None => reply.then(&self.bytes[range]),
        }
    }
}

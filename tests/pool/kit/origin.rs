//! A web server that replies as a test has scripted, and records the requests.

use std::collections::HashMap;
use std::io::{self, BufReader, Read};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};
use std::thread;

use parking_lot::Mutex;

use super::message::{Body, Framing, Head};
use super::{RawConnection, Reply};
use crate::common::wait::DEADLINE;

/// A request as it reached the origin.
#[derive(Clone, Debug)]
pub(crate) struct ReceivedRequest {
    head: Head,
    pub(crate) body: Vec<u8>,
    /// Whether its connection had carried a request before.
    pub(crate) on_kept_connection: bool,
}

impl ReceivedRequest {
    pub(crate) fn method(&self) -> &str {
        self.head.word(0)
    }

    /// The path and the query.
    pub(crate) fn target(&self) -> &str {
        self.head.word(1)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.field(name)
    }

    fn path(&self) -> &str {
        self.target().split('?').next().unwrap_or_default()
    }

    fn read_body(&mut self, wire: &mut BufReader<&TcpStream>) -> io::Result<usize> {
        let framing = self.head.framing().unwrap_or(Framing::Length(0));
        Body { wire, framing }.read_to_end(&mut self.body)
    }
}

#[derive(Clone)]
enum Script {
    Reply(Arc<dyn Fn(&ReceivedRequest) -> Reply + Send + Sync>),
    Raw(Arc<SocketHandler>),
}

type SocketHandler = dyn Fn(&TcpStream) -> io::Result<()> + Send + Sync;

/// The requests for a path that the test answers by hand.
pub(crate) struct ManualRequests(Receiver<(ReceivedRequest, RawConnection)>);

impl ManualRequests {
    /// Waits for a request's head. Its body is still on the wire.
    #[track_caller]
    pub(crate) fn take(&self) -> (ReceivedRequest, RawConnection) {
        self.0.recv_timeout(DEADLINE).expect("the origin was not asked")
    }
}

/// A path with no script gets 404. The exception is `/`, which a monitor probes.
pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    listener: TcpListener,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    scripts: HashMap<String, Script>,
    by_hand: HashMap<String, Sender<(ReceivedRequest, RawConnection)>>,
    received: Vec<ReceivedRequest>,
    in_flight: HashMap<String, InFlight>,
    connections: Vec<Weak<TcpStream>>,
    stopped: bool,
}

#[derive(Default)]
struct InFlight {
    now: usize,
    peak: usize,
}

impl Origin {
    pub(crate) fn start(ip: IpAddr) -> Self {
        let listener = TcpListener::bind((ip, 0)).unwrap();
        let origin =
            Self { address: listener.local_addr().unwrap(), listener, state: Arc::default() };
        origin.on("/", Reply::fresh("the front page"));
        let (listener, state) = (origin.listener.try_clone().unwrap(), origin.state.clone());
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let state = state.clone();
                thread::spawn(move || serve(&Arc::new(stream), &state));
            }
        });
        origin
    }

    /// From now on `path`, with any query, gets this reply.
    pub(crate) fn on(&self, path: &str, reply: Reply) {
        self.on_each(path, move |_| reply.clone());
    }

    pub(crate) fn on_each(
        &self,
        path: &str,
        reply: impl Fn(&ReceivedRequest) -> Reply + Send + Sync + 'static,
    ) {
        self.state.lock().scripts.insert(path.into(), Script::Reply(Arc::new(reply)));
    }

    /// Gives the socket to `handler` once the request is read, and closes it afterwards.
    pub(crate) fn on_socket(
        &self,
        path: &str,
        handler: impl Fn(&TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) {
        self.state.lock().scripts.insert(path.into(), Script::Raw(Arc::new(handler)));
    }

    /// Lets the test itself answer the requests for `path`. Such requests are not counted.
    pub(crate) fn by_hand(&self, path: &str) -> ManualRequests {
        let (sender, receiver) = mpsc::channel();
        self.state.lock().by_hand.insert(path.into(), sender);
        ManualRequests(receiver)
    }

    /// The requests for `path`, with any query, oldest first.
    pub(crate) fn received(&self, path: &str) -> Vec<ReceivedRequest> {
        let state = self.state.lock();
        state.received.iter().filter(|request| request.path() == path).cloned().collect()
    }

    pub(crate) fn count(&self, path: &str) -> usize {
        self.received(path).len()
    }

    /// The most requests for `path` that have waited at once for the head of their reply.
    pub(crate) fn peak(&self, path: &str) -> usize {
        self.state.lock().in_flight.get(path).map_or(0, |in_flight| in_flight.peak)
    }

    /// Refuses new connections, and drops those that it has.
    pub(crate) fn stop(&self) {
        let mut state = self.state.lock();
        state.stopped = true;
        // On Linux this also wakes the thread that is accepting.
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
        for connection in state.connections.iter().filter_map(Weak::upgrade) {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

fn serve(stream: &Arc<TcpStream>, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    state.lock().connections.push(Arc::downgrade(stream));
    let mut wire = BufReader::new(&**stream);
    for earlier in (0_u64..).take_while(|_| !state.lock().stopped) {
        let head = Head::read(&mut wire)?;
        let mut request =
            ReceivedRequest { head, body: Vec::new(), on_kept_connection: earlier > 0 };
        if let Some(test) = state.lock().by_hand.get(request.path()) {
            let wire = RawConnection::resume(wire.buffer(), stream.try_clone()?);
            return test.send((request, wire)).map_err(|_| io::Error::other("the test is over"));
        }
        request.read_body(&mut wire)?;
        let script = state.lock().begin(&request);
        let reply = match script {
            Some(Script::Reply(reply)) => reply(&request),
            Some(Script::Raw(handler)) => {
                state.lock().end(&request);
                return handler(stream);
            }
            None => Reply::status(404),
        };
        reply.wait_for_head()?;
        state.lock().end(&request);
        reply.send(stream, request.method() != "HEAD")?;
        if request.header("Connection") == Some("close") {
            break;
        }
    }
    Ok(())
}

impl State {
    fn begin(&mut self, request: &ReceivedRequest) -> Option<Script> {
        let in_flight = self.in_flight.entry(request.path().into()).or_default();
        in_flight.now += 1;
        in_flight.peak = in_flight.peak.max(in_flight.now);
        self.received.push(request.clone());
        self.scripts.get(request.path()).cloned()
    }

    fn end(&mut self, request: &ReceivedRequest) {
        self.in_flight.get_mut(request.path()).unwrap().now -= 1;
    }
}

//! One node: its process, and its public and admin ports.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use parking_lot::Mutex;
use rustix::process::Signal;
use serde_json::Value;

use super::network::{ADMIN_PORT, DNS_PORT, HTTP_PORT, OVERLAY_PORT};
use super::plan::NodePlan;
use super::pool::{POOL_FILE, sorted_names};
use super::visitor::{Request, Response};
use super::{Process, RawConnection, SITE, Transport, binary, dns, until};

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) ip: IpAddr,
    pub(super) serves_dns: bool,
    folder: PathBuf,
    process: Mutex<Option<Process>>,
}

/// The process.
impl Node {
    pub(super) fn new(plan: &NodePlan, ip: IpAddr, folder: &Path) -> Self {
        let (name, serves_dns) = (plan.name.clone(), plan.roles.contains(&"dns"));
        Self { name, ip, serves_dns, folder: folder.into(), process: Mutex::default() }
    }

    pub(super) fn spawn(&self) {
        self.spawn_from(POOL_FILE);
    }

    /// Starts the node from another pool file, and waits until it is healthy.
    #[track_caller]
    pub(crate) fn start_from(&self, file: &str) {
        self.spawn_from(file);
        self.wait_until_healthy();
    }

    /// Starts the node from a shell that has run `line`, such as a `ulimit`, and waits until it is
    /// healthy.
    #[track_caller]
    pub(crate) fn start_after(&self, line: &str) {
        self.start_through(Command::new("sh"), line);
    }

    /// Like [`Self::start_after`], in a mount namespace that ends with the node.
    #[track_caller]
    pub(crate) fn start_with_own_mounts(&self, line: &str) {
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh"]);
        self.start_through(unshare, line);
    }

    /// Starts the node from another path than that of the binary, and waits until it is healthy.
    #[track_caller]
    pub(crate) fn start_program(&self, program: &Path) {
        self.spawn_as(Command::new(program), POOL_FILE);
        self.wait_until_healthy();
    }

    #[track_caller]
    fn start_through(&self, mut shell: Command, line: &str) {
        shell.args(["-c", &format!(r#"{line} && exec "$0" "$@""#), &binary()]);
        self.spawn_as(shell, POOL_FILE);
        self.wait_until_healthy();
    }

    fn spawn_from(&self, file: &str) {
        self.spawn_as(Command::new(binary()), file);
    }

    fn spawn_as(&self, mut command: Command, file: &str) {
        assert!(!self.is_started(), "{} is running already", self.name);
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        // With `--tethered` the node ends when the pipe closes, so even if the tests are killed.
        command.args(["run", "--tethered", "--node", &self.name, "-c", file]).stdin(Stdio::piped());
        command.current_dir(&self.folder).stdout(log.try_clone().unwrap()).stderr(log);
        *self.process.lock() = Some(Process::spawn(&mut command));
    }

    pub(super) fn is_started(&self) -> bool {
        self.process.lock().is_some()
    }

    #[track_caller]
    pub(super) fn wait_until_healthy(&self) {
        until(&format!("{} is healthy", self.name), || {
            let ended = self.process.lock().as_mut().and_then(Process::ended);
            assert_eq!(ended, None, "{} has ended", self.name);
            self.admin("/healthz").try_fetch().is_ok_and(|response| response.status == 200)
        });
    }

    /// SIGKILL: it tells nobody, and saves nothing.
    pub(crate) fn kill(&self) {
        self.process.lock().take().expect("the node is not running");
    }

    /// SIGSTOP: its ports stay open, and nothing answers.
    pub(crate) fn freeze(&self) {
        self.process.lock().as_ref().expect("the node is not running").freeze();
    }

    pub(crate) fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.process.lock().as_ref().expect("the node is not running").signal(signal);
    }

    /// Sends SIGHUP, and returns what the node logs until the reload has succeeded or failed.
    #[track_caller]
    pub(crate) fn reload(&self) -> String {
        let before = self.log().len();
        self.signal(Signal::HUP);
        until("the reload is over", || self.log()[before..].contains("reloaded"));
        self.log().split_off(before)
    }

    /// Sends SIGUSR2, and waits until the node has started again.
    #[track_caller]
    pub(crate) fn restart(&self) {
        let before = self.times_logged("runs as");
        self.signal(Signal::USR2);
        until("it has started again", || self.times_logged("runs as") > before);
    }

    #[track_caller]
    pub(crate) fn wait_for_exit(&self) -> ExitStatus {
        self.process.lock().take().expect("the node is not running").wait()
    }

    /// The most memory that it has had resident, in bytes.
    pub(crate) fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
        words.nth(1).unwrap().parse::<usize>().unwrap() << 10
    }

    pub(crate) fn descriptors(&self) -> usize {
        fs::read_dir(self.proc("fd")).unwrap().count()
    }

    /// Returns the path `/proc/<pid>/<name>`.
    pub(crate) fn proc(&self, name: &str) -> PathBuf {
        let id = self.process.lock().as_ref().expect("the node is not running").0.id();
        format!("/proc/{id}/{name}").into()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into()
    }

    /// A line may reach the log a moment after what it describes can be seen.
    #[track_caller]
    pub(crate) fn until_logged(&self, words: &str) {
        until(&format!("{} logs {words:?}", self.name), || self.log().contains(words));
    }

    #[track_caller]
    pub(crate) fn assert_logged_once(&self, words: &str) {
        self.until_logged(words);
        assert_eq!(self.times_logged(words), 1, "{words}");
    }

    pub(crate) fn times_logged(&self, words: &str) -> usize {
        self.log().matches(words).count()
    }

    fn log_path(&self) -> PathBuf {
        self.folder.join(&self.name).with_extension("log")
    }
}

/// The public ports.
impl Node {
    #[track_caller]
    pub(crate) fn get(&self, target: &str) -> Response {
        self.request("GET", target).fetch()
    }

    /// Returns whether the node has a fresh copy. Asking does not make one.
    pub(crate) fn has_fresh_copy(&self, target: &str) -> bool {
        self.request("GET", target).header("Cache-Control", "only-if-cached").fetch().status == 200
    }

    pub(crate) fn request(&self, method: &str, target: &str) -> Request {
        Request::new((self.ip, HTTP_PORT).into(), method, target)
    }

    /// Returns the ports that a node with every role and no certificate has open, including the
    /// admin port.
    pub(crate) fn ports(&self) -> [SocketAddr; 4] {
        [DNS_PORT, HTTP_PORT, OVERLAY_PORT, ADMIN_PORT].map(|port| (self.ip, port).into())
    }

    /// Finds out without a request, which would count as a visit.
    pub(crate) fn is_http_port_open(&self) -> bool {
        TcpStream::connect((self.ip, HTTP_PORT)).is_ok()
    }

    pub(crate) fn connect(&self) -> RawConnection {
        RawConnection::to((self.ip, HTTP_PORT).into())
    }

    #[track_caller]
    pub(crate) fn ask(&self, name: &str, kind: RecordType, over: Transport) -> Message {
        dns::ask((self.ip, DNS_PORT).into(), name, kind, over)
    }
}

/// The admin port.
impl Node {
    pub(crate) fn admin_address(&self) -> SocketAddr {
        (self.ip, ADMIN_PORT).into()
    }

    pub(crate) fn admin(&self, path: &str) -> Request {
        Request::new(self.admin_address(), "GET", path).host(&self.ip.to_string())
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(self.admin("/status.json").fetch().text()).unwrap()
    }

    /// Returns the names of the nodes that it believes to be up, sorted.
    #[track_caller]
    pub(crate) fn sees(&self) -> String {
        let status = self.status();
        let nodes = status["nodes"].as_object().unwrap().iter();
        sorted_names(nodes.filter(|(_, node)| node["up"] == true).map(|(name, _)| name.clone()))
    }

    /// Returns when its certificate for [`SITE`] expires, as a Unix time, or 0 if it has none.
    pub(crate) fn certificate_expiry(&self) -> i64 {
        self.metric(&format!("floodway_certificate_expiry_timestamp_seconds site={SITE}")) as i64
    }

    /// Returns the sum of the series that `selector` picks: a name, and then any number of
    /// `label=value`.
    #[track_caller]
    pub(crate) fn metric(&self, selector: &str) -> f64 {
        let mut words = selector.split(' ');
        let name = words.next().unwrap();
        let labels: Vec<_> = words.map(|label| label.replacen('=', "=\"", 1) + "\"").collect();
        let picked = |line: &&str| {
            let mut parts = line.split(['{', ',', '}', ' ']);
            parts.next() == Some(name)
                && labels.iter().all(|label| parts.clone().any(|part| part == label))
        };
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
        self.admin("/metrics").fetch().text().lines().filter(picked).map(value).sum()
    }
}

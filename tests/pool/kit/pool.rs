//! All that one test runs: a folder, a pool file, an origin and the nodes. Dropping it ends them
//! all.

use std::fs::{self, File, Permissions};
use std::ops::Index;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use hickory_proto::op::Message;
use hickory_proto::rr::{Record, RecordType};
use tempfile::{NamedTempFile, TempDir};

use super::network::{Network, PoolSlot};
use super::node::Node;
use super::origin::Origin;
use super::plan::Plan;
use super::{Process, SITE, Transport, binary, until_eq};

pub(super) const POOL_FILE: &str = "floodway.yaml";
const ORIGIN_HOST: u8 = 200;

/// `pool["a"]` is the node of that name.
pub(crate) struct Pool {
    // Fields are dropped in this order: nodes end before their folder goes.
    nodes: Vec<Node>,
    pub(crate) origin: Origin,
    folder: TempDir,
    _network: Network,
    _slot: PoolSlot,
}

/// A command's exit code, standard output and standard error.
#[derive(Debug)]
pub(crate) struct CommandOutput {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Pool {
    pub(crate) fn plan() -> Plan {
        Plan::new()
    }

    pub(super) fn lay_out(plan: &Plan) -> Self {
        let (slot, network, folder) = (PoolSlot::wait(), Network::claim(), TempDir::new().unwrap());
        let origin = Origin::start(network.host(ORIGIN_HOST));
        let node = |(plan, host)| Node::new(plan, network.host(host), folder.path());
        let nodes = plan.nodes.iter().zip(1..ORIGIN_HOST).map(node).collect();
        let pool = Self { nodes, origin, folder, _network: network, _slot: slot };
        pool.write_secret("pool.secret");
        fs::write(pool.path(POOL_FILE), plan.pool_file(&pool.nodes, pool.origin.address)).unwrap();
        pool
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter()
    }

    pub(crate) fn each<'a>(&'a self, names: &'a str) -> impl Iterator<Item = &'a Node> + Clone {
        names.split(' ').map(|name| &self[name])
    }

    /// Starts these nodes, and waits until the pool has settled.
    #[track_caller]
    pub(crate) fn start(&self, names: &str) {
        self.each(names).for_each(Node::spawn);
        self.settle();
    }

    pub(crate) fn kill(&self, names: &str) {
        self.each(names).for_each(Node::kill);
    }

    /// Waits until every running node sees just the running nodes as up.
    #[track_caller]
    pub(crate) fn settle(&self) {
        let running = || self.nodes().filter(|node| node.is_started());
        let names = sorted_names(running().map(|node| node.name.clone()));
        for node in running() {
            node.wait_until_healthy();
            until_eq(&format!("whom {} sees as up", node.name), || node.sees(), names.as_str());
        }
    }

    /// The nodes that the first DNS node now gives for [`SITE`], in order of name.
    #[track_caller]
    pub(crate) fn answer(&self) -> String {
        let server = self.nodes().find(|node| node.serves_dns).expect("the pool has no DNS node");
        sorted_names(self.names_in(&server.ask(SITE, RecordType::A, Transport::Udp)))
    }

    /// The nodes whose addresses a DNS reply holds, in its order.
    pub(crate) fn names_in(&self, reply: &Message) -> Vec<String> {
        let name = |record: &Record| {
            let node = self.nodes().find(|node| Some(node.ip) == record.data.ip_addr());
            node.map_or_else(|| record.data.to_string(), |node| node.name.clone())
        };
        reply.answers.iter().map(name).collect()
    }

    /// Runs `floodway` with these words, in the pool's folder.
    #[track_caller]
    pub(crate) fn run(&self, words: &str) -> CommandOutput {
        let [out, err] = [(); 2].map(|()| NamedTempFile::new_in(&self.folder).unwrap());
        let mut process = self.begin(words, [&out, &err].map(|file| file.reopen().unwrap()));
        let code = process.wait().code();
        let [out, err] = [out, err].map(|file| fs::read_to_string(file).unwrap());
        CommandOutput { code, out, err }
    }

    /// Runs a command that must succeed, and returns its standard output and error.
    #[track_caller]
    pub(crate) fn run_ok(&self, words: &str) -> String {
        let ran = self.run(words);
        assert_eq!(ran.code, Some(0), "{words}: {ran:?}");
        ran.out + &ran.err
    }

    /// Runs a command that must exit with `code`, and checks that its error says `why`.
    #[track_caller]
    pub(crate) fn assert_fails(&self, words: &str, code: i32, why: &str) {
        let ran = self.run(words);
        assert!(ran.code == Some(code) && ran.err.contains(why), "{words}: {ran:?}");
    }

    /// Starts `floodway` in the background, with its output in the file `log`.
    pub(crate) fn run_behind(&self, words: &str, log: &str) -> Process {
        let log = File::create(self.path(log)).unwrap();
        self.begin(&format!("{words} --tethered"), [log.try_clone().unwrap(), log])
    }

    fn begin(&self, words: &str, [out, err]: [File; 2]) -> Process {
        let mut command = Command::new(binary());
        command.args(words.split(' ')).current_dir(&self.folder).env_remove("FLOODWAY_CONFIG");
        Process::spawn(command.stdin(Stdio::piped()).stdout(out).stderr(err))
    }

    /// Writes a copy of the pool file with `old` replaced by `new`, and returns that line's number.
    #[track_caller]
    pub(crate) fn write_variant(&self, name: &str, old: &str, new: &str) -> usize {
        let text = fs::read_to_string(self.path(POOL_FILE)).unwrap();
        fs::write(self.path(name), text.replacen(old, new, 1)).unwrap();
        1 + text.lines().position(|line| line.contains(old)).expect("nothing to replace")
    }

    /// Changes the pool file itself.
    #[track_caller]
    pub(crate) fn edit(&self, old: &str, new: &str) {
        self.write_variant(POOL_FILE, old, new);
    }

    /// Writes a pool file in which [`SITE`] has another origin, and returns its name.
    pub(crate) fn file_with_origin(&self, url: &str) -> &'static str {
        self.write_variant("moved.yaml", &format!("http://{}", self.origin.address), url);
        "moved.yaml"
    }

    /// Writes a pool file that differs only in its secret, and returns its name.
    pub(crate) fn file_with_another_secret(&self) -> &'static str {
        self.write_secret("another.secret");
        self.write_variant("another.yaml", "pool.secret", "another.secret");
        "another.yaml"
    }

    fn write_secret(&self, name: &str) {
        let secret = format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
        fs::write(self.path(name), secret).unwrap();
        fs::set_permissions(self.path(name), Permissions::from_mode(0o600)).unwrap();
    }

    /// A file in the pool's folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Index<&str> for Pool {
    type Output = Node;

    #[track_caller]
    fn index(&self, name: &str) -> &Node {
        self.nodes().find(|node| node.name == name).expect("the plan has no such node")
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if thread::panicking() {
            let file = fs::read_to_string(self.path(POOL_FILE)).unwrap_or_default();
            eprintln!("── {POOL_FILE}\n{file}");
            self.nodes().for_each(|node| eprintln!("── {}\n{}", node.name, node.log()));
        }
    }
}

/// Sorts names and joins them with spaces, as tests write them.
pub(super) fn sorted_names(names: impl IntoIterator<Item = String>) -> String {
    let mut names: Vec<_> = names.into_iter().collect();
    names.sort();
    names.join(" ")
}

//! A headless Chromium, driven by the DevTools protocol over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::namespaces::Host;

/// Chromium's first start on a machine reads some hundred megabytes.
const TIMEOUT: Duration = Duration::from_secs(90);

const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
    --no-first-run --no-proxy-server --disable-background-networking --disable-component-update \
    --disable-sync --disable-dev-shm-usage";

pub(crate) struct Chromium {
    process: Child,
    messages: Receiver<Value>,
    last_id: u64,
    session: Option<Value>,
    /// Exceptions, breaches of the page's policy and failed requests.
    pub(crate) errors: Vec<Value>,
    _profile: TempDir,
}

impl Chromium {
    pub(crate) fn open(url: &str) -> Self {
        Self::start(Command::new("sh"), &[], url)
    }

    /// Runs on `host`, and accepts any certificate.
    pub(crate) fn open_on(host: &Host, url: &str) -> Self {
        Self::open_with(&[], host, url)
    }

    /// Like [`Self::open_on`], with more flags.
    pub(crate) fn open_with(flags: &[&str], host: &Host, url: &str) -> Self {
        let mut shell = host.command("sh");
        shell.env("HOME", host.path(""));
        Self::start(shell, &[&["--ignore-certificate-errors"], flags].concat(), url)
    }

    fn start(mut command: Command, flags: &[&str], url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        // It reads commands from descriptor 3 and replies on 4, and ends when they close.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        command
            .args(FLAGS.split(' '))
            .args(flags)
            .arg(format!("--user-data-dir={}", profile.path().display()));
        // As root it does not start with its sandbox.
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let messages = read_messages(process.stdout.take().unwrap());
        let (session, errors) = Default::default();
        let mut chromium =
            Self { process, messages, last_id: 0, session, errors, _profile: profile };

        let mut tab = chromium.call("Target.createTarget", json!({"url": "about:blank"}));
        tab["flatten"] = true.into();
        chromium.session = Some(chromium.call("Target.attachToTarget", tab)["sessionId"].take());
        chromium.call("Runtime.enable", json!({}));
        chromium.call("Log.enable", json!({}));
        chromium.call("Page.navigate", json!({"url": url}));
        chromium
    }

    #[track_caller]
    pub(crate) fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        let pipe = self.process.stdin.as_mut().unwrap();
        pipe.write_all(format!("{command}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.messages.recv_timeout(TIMEOUT).expect("Chromium is silent");
            if message["id"] == self.last_id {
                // A page that is replaced meanwhile has no answer, and is asked again.
                if method == "Runtime.evaluate" && message["error"]["code"] == -32000 {
                    return self.call(method, params);
                }
                assert!(message["error"].is_null(), "{command}: {message}");
                return message["result"].take();
            }
            let is_exception = message["method"] == "Runtime.exceptionThrown";
            if is_exception || message["params"]["entry"]["level"] == "error" {
                self.errors.push(message);
            }
        }
    }

    /// The value of a JavaScript expression, or the name of what it threw.
    #[track_caller]
    pub(crate) fn eval(&mut self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true});
        let mut result = self.call("Runtime.evaluate", params)["result"].take();
        let part = if result["subtype"] == "error" { "className" } else { "value" };
        result[part].take()
    }

    /// What a reader sees in the elements that `selector` picks, with plain spaces between words.
    #[track_caller]
    pub(crate) fn text(&mut self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let text = self.eval(&format!("{all}.map((element) => element.innerText).join(' ')"));
        Vec::from_iter(text.as_str().unwrap().split_whitespace()).join(" ")
    }
}

fn read_messages(pipe: ChildStdout) -> Receiver<Value> {
    let (sender, messages) = mpsc::channel();
    thread::spawn(move || {
        let mut messages = BufReader::new(pipe).split(0).map_while(Result::ok);
        messages.try_for_each(|message| sender.send(serde_json::from_slice(&message).unwrap()))
    });
    messages
}

impl Drop for Chromium {
    /// Lets Chromium end by itself. If it were killed, its children would keep writing to the
    /// profile's folder.
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        while self.messages.recv_timeout(TIMEOUT).is_ok() {}
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

//! A web server behind a slow link: its files, and how much of each it has sent.

use std::fs;
use std::path::Path;

use rand::Rng;

use crate::common::namespaces::{Host, Switch};
use crate::common::wait::until;
use crate::common::web_servers;

const NGINX: &str = "expires 1h; types {
    text/html html; application/zip zip; image/png png; video/mp4 mp4;
    application/vnd.apple.mpegurl m3u8; video/mp2t ts;
}";

/// The log has its fields where nginx has them.
const APACHE: &str = r#"Header set Cache-Control max-age=3600
    CustomLog access.log "%h %l %u %t \"%r\" %>s %O""#;

/// With this, a file is still arriving while the visitors ask for the rest of it.
const LINK: &str = "tbf rate 200mbit burst 256k latency 10ms";

/// The log counts what a socket still held when it was closed, though that was never sent. By
/// default that is up to 4 MiB.
const SEND_BUFFER: u32 = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Server {
    Nginx,
    NginxWithoutRanges,
    Apache,
}

pub(super) struct Origin {
    pub(super) host: Host,
}

impl Origin {
    pub(super) fn start(switch: &Switch, server: Server) -> Self {
        let mut host = switch.plug("web", 200);
        host.run(&format!("tc qdisc add dev eth0 root {LINK}"));
        let limit = format!("echo 4096 16384 {SEND_BUFFER} >/proc/sys/net/ipv4/tcp_wmem");
        assert!(host.command("sh -c").arg(limit).status().unwrap().success());
        host.write("index.html", "<!doctype html><h1>Downloads</h1>");
        match server {
            Server::Nginx => web_servers::nginx(&mut host, 80, NGINX),
            Server::NginxWithoutRanges => {
                web_servers::nginx(&mut host, 80, &format!("{NGINX} max_ranges 0;"));
            }
            Server::Apache => web_servers::apache(&mut host, 80, APACHE),
        }
        Self { host }
    }

    /// Adds a file in which no part is like another.
    pub(super) fn add_file(&self, name: &str, size: u64) {
        let mut content = vec![0; size as usize];
        rand::rng().fill_bytes(&mut content);
        fs::write(self.host.path(name), content).unwrap();
        // As with a real release, the file is older than the first request. Apache gives a file
        // only a weak `ETag` in its first second.
        self.host.run(&format!("touch --date=yesterday {name}"));
    }

    /// Films noise, at about 200 kB and one key frame a second. `output` ends ffmpeg's command.
    pub(super) fn add_film(&self, seconds: u32, output: &str) {
        let noise = format!("testsrc=size=160x120:rate=10:duration={seconds},noise=alls=60:allf=t");
        let codec = "-c:v libx264 -preset ultrafast -qp 10 -g 10 -pix_fmt yuv420p";
        self.host.run(&format!("ffmpeg -v error -f lavfi -i {noise} {codec} {output}"));
    }

    pub(super) fn size(&self, name: &str) -> u64 {
        self.host.path(name).metadata().unwrap().len()
    }

    /// Checks every byte of a visitor's copy.
    #[track_caller]
    pub(super) fn assert_is_copy(&self, name: &str, copy: &Path) {
        let output = self.host.command(&format!("cmp {name}")).arg(copy).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    /// For a file that visitors have read to its end.
    #[track_caller]
    pub(super) fn assert_sent_once(&self, name: &str) {
        let size = self.size(name);
        until(&format!("the origin has logged all of {name}"), || self.sent(name) >= size);
        self.assert_sent_at_most(1.1, name);
    }

    #[track_caller]
    pub(super) fn assert_sent_at_most(&self, times: f64, name: &str) {
        // A response is logged when it ends.
        until("the origin has stopped sending", || self.is_idle());
        let sent = self.sent(name) as f64 / self.size(name) as f64;
        println!("the origin sent {name} {sent:.3} times");
        assert!(sent > 0.0 && sent <= times, "{name} was sent {sent:.3} times:\n{}", self.log());
    }

    fn is_idle(&self) -> bool {
        let sockets = self.host.run("ss -Htn state established sport = :80");
        sockets.lines().all(|socket| socket.split_whitespace().nth(1) == Some("0"))
    }

    fn sent(&self, name: &str) -> u64 {
        let request = format!("\"GET /{name} HTTP/1.1\" ");
        let bytes =
            |line: &str| line.split_once(&request)?.1.split(' ').nth(1)?.parse::<u64>().ok();
        self.log().lines().filter_map(bytes).sum()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.host.path("access.log")).unwrap()
    }
}

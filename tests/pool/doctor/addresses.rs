//! The settings that are printed for nginx do what they promise.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use super::{doctor, lacks};
use crate::kit::{Pool, Process, until};

const NGINX: &str = "/usr/sbin/nginx";

#[test]
fn with_the_printed_settings_nginx_sees_the_address_that_the_pool_forwards() {
    if !fs::exists(NGINX).unwrap() {
        return lacks("nginx");
    }
    let pool = Pool::plan().shield("home").write();
    let address = (pool.origin.address.ip(), 14808);
    let listen = format!("{}:{}", address.0, address.1);
    pool.write_variant("floodway.yaml", &pool.origin.address.to_string(), &listen);

    let printed = doctor(&pool).text;
    let (_, rest) = printed.split_once("# nginx").unwrap();
    let (settings, apache) = rest.split_once("# Apache").unwrap();
    assert!(apache.contains("RemoteIPInternalProxy 127.0.0.1\n"), "{printed}");
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let file = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ access_log off; {folders} server {{ listen {listen}; return 200 $remote_addr;
         # nginx{settings} }} }}"
    );
    fs::write(pool.path("nginx.conf"), file).unwrap();
    let nginx = || {
        let mut command = Command::new(NGINX);
        command.args(["-q", "-e", "stderr", "-c", "nginx.conf", "-p"]).arg(pool.path(""));
        command
    };
    assert!(nginx().arg("-t").status().unwrap().success());

    let _nginx = Process::spawn(&mut nginx());
    until("nginx listens", || TcpStream::connect(address).is_ok());
    pool.start("home");
    // A fill is forwarded for the node's own address, and its connection comes from 127.0.0.1.
    assert_eq!(pool["home"].get("/who").text(), pool["home"].ip.to_string());
}

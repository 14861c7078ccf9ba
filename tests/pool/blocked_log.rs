//! A node whose standard error is blocked, as when the journal hangs or a terminal is paused.

use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{CWD, Mode, OFlags, mkfifoat, open};

use crate::kit::{Pool, Reply, throughout_eq, until, until_eq};

/// Makes a named pipe, and fills it.
fn full_pipe(pool: &Pool, name: &str) -> File {
    mkfifoat(CWD, pool.path(name), Mode::RUSR | Mode::WUSR).unwrap();
    let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut pipe = File::from(open(pool.path(name), flags, Mode::empty()).unwrap());
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    pipe
}

#[test]
fn it_stalls_neither_heartbeats_nor_responses_and_its_lines_come_later() {
    let pool = Pool::plan().dns("ns").proxies("a b").write();
    pool.origin.on("/page", Reply::fresh("page"));
    pool.origin.on("/file", Reply::large("application/zip"));
    let mut pipe = full_pipe(&pool, "stderr");
    pool["a"].start_after("exec 2>stderr");
    pool.start("ns b");

    pool.kill("b");
    until_eq("whom a sees", || pool["a"].sees(), "a ns");
    until_eq("the answer", || pool.answer(), "a");
    let state = || (pool.answer(), ["/page", "/file"].map(|path| pool["a"].get(path).status));
    // Twice the time in which a dead node is detected.
    throughout_eq(5, "the answer, and a's responses", state, ("a".into(), [200; 2]));

    let mut log = Vec::new();
    until("the line has come", || {
        // The read ends with an error when the pipe is empty.
        let _ = pipe.read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains("b is down")
    });
}

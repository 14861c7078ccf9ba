//! Every kind of mistake is reported with its line and its fix.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::{Folder, POOL, SECRET, plus, with};
use crate::config::FilesToLoad;

/// A pool file, the line at fault, and words of the problem and of the fix.
type Case = (String, usize, &'static str, &'static str);

fn matches_case(message: &str, (pool, line, problem, fix): &Case) -> bool {
    let [said, shown, _pointer, advised] = message.lines().collect::<Vec<_>>()[..] else {
        return false;
    };
    said.starts_with(&format!("floodway.yaml:{line}: "))
        && said.contains(problem)
        && shown.ends_with(&pool.lines().nth(line - 1).unwrap().replace('\t', "→"))
        && advised.contains(fix)
}

#[track_caller]
fn assert_refused(cases: &[Case]) {
    let folder = Folder::new();
    folder.write("short.secret", format!("{}\n", &SECRET[1..]));
    let wrong = cases.iter().filter_map(|case| {
        let message = folder.error(&case.0);
        (!matches_case(&message, case))
            .then(|| format!("{:?} but:\n{message}", (case.1, case.2, case.3)))
    });
    let wrong: Vec<_> = wrong.collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

fn node_key(line: &str) -> String {
    with("[dns, proxy]", &format!("[dns, proxy]\n    {line}"))
}

fn origin(url: &str) -> String {
    with("http://127.0.0.1:8080", url)
}

fn rule(keys: &str) -> String {
    plus(&format!("    cache:\n      rules:\n        - {{path: /a, ttl: 1s}}\n        - {keys}"))
}

#[test]
fn text_that_is_not_yaml() {
    assert_refused(&[
        (with("    roles: [dns", "\troles: [dns"), 6, "not valid YAML", "spaces"),
        (with("  home", "\thome"), 3, "not valid YAML", "spaces"),
        (with("  home", "\u{a0} home"), 3, "U+00A0", "ordinary spaces"),
        (with("file: ", "file:\u{a0}"), 1, "U+00A0", "ordinary spaces"),
        (plus("```"), 11, "Markdown", "Delete"),
        (plus("  // a note"), 11, "`//`", "`#`"),
        (rule("path: *.iso"), 14, "not valid YAML", "quotes"),
        (rule("{path: *, bypass: true}"), 14, "not valid YAML", "quotes"),
        (rule("path: *iso"), 14, "unknown anchor", "quotes"),
        (with("[monitor]}", "[monitor]"), 3, "not valid YAML", "`}`"),
        (with("[dns, proxy]", "[dns, proxy"), 6, "not valid YAML", "`]`"),
        (with("{node: home}", "{node: home"), 10, "not valid YAML", "`}`"),
        (origin("\"http://a"), 9, "not valid YAML", "Close the quotes"),
        (with("192.0.2.10", "::1"), 3, "not valid YAML", "IPv6"),
        (with("    roles: [dns", "     roles: [dns"), 6, "not valid YAML", "Line this key up"),
        (with("    roles: [dns", "   roles: [dns"), 6, "not valid YAML", "Line this key up"),
        (with("    roles: [dns", "    roles [dns"), 6, "not valid YAML", "`key: value`"),
        (with("pool.secret", "\"C:\\pool.secret\""), 1, "not valid YAML", "single quotes"),
        (with("pool.secret", "!env SECRET"), 1, "tag", "quotes"),
        (node_key("<<: proxy"), 7, "unknown key", "`<<: *name`"),
        (plus("---\nports: {}"), 11, "second YAML document", "one document"),
        ("{\n \"a\": 1\n \"b\": 2\n}".into(), 3, "not valid YAML", "comma"),
    ]);
}

#[test]
fn keys_that_are_unknown_repeated_or_missing() {
    assert_refused(&[
        (plus("    triger: {rate: 5}"), 11, "triger: unknown key", "Did you mean `trigger`?"),
        (with("secret_file", "secret-file"), 1, "unknown key", "Did you mean `secret_file`?"),
        (plus("    trigger: {colour: red}"), 11, "unknown key", "Choose from: rate, bandwidth"),
        (plus("    trigger: {rate:5}"), 11, "unknown key", "`rate: 5`"),
        (plus("    cache.stale: 1h"), 11, "unknown key", "`cache: {stale: …}`"),
        (plus("    trigger:\n    window: 1s"), 12, "unknown key", "`sites.<host>.trigger`"),
        (plus("    state_dir: x"), 11, "unknown key", "at the top level"),
        (plus("  ttl: 5s"), 11, "wrong level", "under `sites.<host>`"),
        (with("    roles: [dns", "  roles: [dns"), 6, "wrong level", "under `nodes.<name>`"),
        (plus("    ttl: 5s\n    ttl: 6s"), 12, "repeats `ttl`", "remove one"),
        (plus("    ttl: &a 5s # &a\n    push: &a {}"), 12, "defined on line 11", "Rename"),
        (with("  kyoto", "  HOME"), 4, "repeats `home`", "remove one"),
        (plus("  WWW.example.org.: {}"), 11, "repeats `www.example.org`", "remove one"),
        (with("    address: 198.51.100.7\n", ""), 4, "`address` is missing", "`address: 192"),
        (
            with("origin: http://127.0.0.1:8080", "origin_limit: {queue: 1}"),
            9,
            "no `origin`",
            "`origin: ",
        ),
        (plus("    tls: {cert: cert.pem}"), 11, "`key` is missing", "`key: "),
        (with("{node: home}", ""), 10, "`node` is missing", "`node: NAME`"),
    ]);
}

#[test]
fn values_of_the_wrong_kind_or_size() {
    assert_refused(&[
        (with("{node: home}", "home"), 10, "found `home`", "`{node: home}`"),
        (with("  www.example.org", "  - www.example.org"), 7, "found a list", "no dash"),
        (plus("    ttl:"), 11, "expected a duration, but found nothing", "from 1s to 1d"),
        (plus("    ttl: soon"), 11, "found `soon`", "ms, s, m, h or d"),
        (plus("    ttl: 1500ms"), 11, "whole seconds", "`1s`"),
        (plus("    trigger: {window: 0}"), 11, "out of range", "from 100ms to 1h"),
        (plus("    trigger: {rate: .nan}"), 11, "out of range", "from 0.001"),
        (plus("    trigger: {error_ratio: 50}"), 11, "out of range", "or a percentage"),
        (plus("    trigger: {latency: never}"), 11, "found `never`", "Or write `off`"),
        (with("home}\n", "home, probe: health}\n"), 10, "expected a path", "with `/`"),
        (with("home}\n", "home, probe: /a b}\n"), 10, "cannot hold", "`%20`"),
        (plus("dns_rate_limit: 0"), 11, "found `0`", "from 1 to 1000000. Or write `off`"),
        (plus("notify: chat.example.org"), 11, "not a URL", "`https://"),
        (plus("    push: {objects: 1.5}"), 11, "a whole number", "from 0 to 1000"),
        (plus("    origin_limit: {in_flight: 0}"), 11, "out of range", "from 1 to"),
        (plus("overlay: {search: {fanout: 0}}"), 11, "out of range", "`all`"),
        (plus("state_dir: 1.10"), 11, "expected a path", "quotes"),
        (plus("state_dir: ~/state"), 11, "`~`", "whole path"),
        (plus("state_dir: caf\u{fffd}"), 11, "unknown encoding", "UTF-8"),
        (node_key("cache: 256"), 7, "out of range", "from 1MiB to 1PiB"),
        (node_key("disk: -1"), 7, "expected a size", "0, to use no disk"),
        (node_key("threads: 0"), 7, "out of range", "from 1 to 1024"),
        (node_key("access_log: {path: a, format: jsno}"), 7, "log format", "`json`?"),
        (plus("ports: {http: 0}"), 11, "out of range", "from 1 to 65535"),
        (plus("ports: {http: 65536}"), 11, "`65536`", "from 1 to 65535"),
        (plus("ports:\n  http: 443"), 12, "also the `https` port", "its own"),
    ]);
}

#[test]
fn nodes_that_cannot_work() {
    let no_nodes = "secret_file: pool.secret\nnodes: {}\nsites: {}";
    assert_refused(&[
        (with("[dns, proxy]", "\n      - dns\n      - prxy"), 8, "a role", "`proxy`?"),
        (with("[dns, proxy]", "dns, proxy"), 6, "a role", "`[dns, proxy]`"),
        (with("[dns, proxy]", "[]"), 6, "there are none", "Give it a role"),
        (with("kyoto", "kyoto_1"), 4, "cannot name a node", "`kyoto`"),
        (with("198.51.100.7", "192.0.2.10"), 5, "address of `home`", "its own address"),
        (with("198.51.100.7", "::ffff:192.0.2.10"), 5, "address of `home`", "its own address"),
        (with("198.51.100.7", "0.0.0.0"), 5, "nobody can connect", "`listen`"),
        (with("198.51.100.7", "224.0.0.1"), 5, "group of machines", "address of one"),
        (with("198.51.100.7", "198.51.100.7:80"), 5, "an IP address", "`ports`"),
        (with("198.51.100.7", "[]"), 5, "no address", "`192.0.2.10`"),
        (node_key("listen: [0.0.0.0, 10.0.0.1]"), 7, "overlaps 0.0.0.0", "Remove one"),
        (no_nodes.into(), 2, "there are none", "Add one"),
    ]);
}

#[test]
fn sites_that_cannot_work() {
    let unwatched = |key| with("monitor: {node: home}", key);
    assert_refused(&[
        (POOL.split("  www").next().unwrap().into(), 7, "there are none", "Add one"),
        (with("www.example.org", "http://example.org"), 8, "cannot name a site", "`www.example"),
        (with("node: home", "node: hoem"), 10, "no node is named `hoem`", "`home`?"),
        (with("node: home", "node: kyoto"), 10, "monitor role", "`nodes.kyoto.roles`"),
        (plus("    release:\n      rate: 101"), 12, "above trigger.rate", "at most 100"),
        (unwatched("trigger: {rate: 5}"), 10, "no effect", "Add `monitor"),
        (unwatched("release: {rate: 5}"), 10, "no effect", "Add `monitor"),
        (unwatched("push: {rate: 5}"), 10, "no effect", "Add `monitor"),
        (unwatched("").replace(", proxy", ""), 8, "no node would serve", "proxy role"),
        (plus("    aliases:\n    - a.org\n    - A.org."), 13, "already an alias", "Remove one"),
        (plus("    aliases: [b.org]\n  b.org: {}"), 11, "name of a site", "Remove one"),
        (plus("    aliases: [kyoto.www.example.org]"), 11, "node `kyoto`", "Rename"),
        (plus("  home.www.example.org: {}"), 11, "node `home`", "Rename"),
        (origin("127.0.0.1:8080"), 9, "a URL", "`http://`"),
        (origin("ftp://a"), 9, "a URL", "`http://`"),
        (origin("http://a/blog"), 9, "no path or query", "`http://a:80`"),
        (origin("https://a?x=1"), 9, "no path or query", "`https://a:443`"),
        (origin("http://me:word@a"), 9, "no user name", "Remove"),
        (origin("http://a:0"), 9, "port", "1 to 65535"),
        (origin("http://::1:80"), 9, "does not name a host", "brackets"),
        (origin("http://10.1"), 9, "does not name a host", "IPv4"),
        (plus("    origin_ca_file: cert.pem"), 11, "no effect", "`https://`"),
    ]);
}

#[test]
fn cache_rules_that_cannot_work() {
    assert_refused(&[
        (rule("path: /b\n          bypass: true\n          ttl: 1s"), 16, "no effect", "either"),
        (rule("{path: /b}"), 14, "does nothing", "`bypass: true`"),
        (rule("{path: /b, ttl: 0}"), 14, "out of range", "`bypass: true`"),
        (rule("{path: /b, bypass: maybe}"), 14, "truth value", "`true` or `false`"),
        (rule("{path: b/*, bypass: true}"), 14, "no path can match", "Start it with `/`"),
        (rule("{path: '/b?c=*', bypass: true}"), 14, "no path can match", "query"),
        (plus("    cache: {ignore_query: none}"), 11, "expected a list", "`[]` for none"),
        (plus("    cache: {ignore_headers: ['X-Id: 1']}"), 11, "a header's name", "names alone"),
        (plus("    cache: {ignore_headers: [Auth*]}"), 11, "`authorization`", "change no response"),
        (plus("    cache: {ignore_cookies: [a=1]}"), 11, "one name", "names alone"),
    ]);
}

#[test]
fn files_that_cannot_be_used() {
    let tls = |cert, key| plus(&format!("    tls:\n      cert: {cert}\n      key: {key}"));
    assert_refused(&[
        (with("pool.secret", "lost.secret"), 1, "cannot read lost.secret", "/dev/urandom"),
        (with("pool.secret", "it's; lost"), 1, "cannot read", r"it'\''s; lost'"),
        (with("pool.secret", "\n- pool.secret\n- short.secret"), 3, "31 bytes", "longer"),
        (with("pool.secret", "[a, b, c]"), 1, "3 files", "or two"),
        (tls("lost.pem", "key.pem"), 12, "cannot read lost.pem", "pool file's folder"),
        (tls("key.pem", "cert.pem"), 12, "no certificate", "PEM certificates"),
        (tls("cert.pem", "cert.pem"), 13, "no private key", "key's file"),
        (tls("cert.pem", "other-key.pem"), 13, "does not belong", "issued for"),
        (origin("https://a\n    origin_ca_file: key.pem"), 10, "no certificate", "PEM"),
    ]);
}

#[test]
fn a_mistake_in_a_merged_key_is_shown_where_it_is_written() {
    let nodes = "nodes:\n  a: &a\n    address: 192.0.2.1\n    roles: [dns]\n  b:\n    <<: *a\n";
    assert_refused(&[(with("nodes:\n", nodes), 4, "nodes.b.address", "its own address")]);
}

#[test]
fn a_long_line_is_cut_round_the_mistake() {
    let pad = " ".repeat(500);
    let message = Folder::new().error(format!("{{{pad}\"nodez\": {{}}{pad}}}"));
    let lines: Vec<Vec<char>> = message.lines().map(|line| line.chars().collect()).collect();
    assert!(lines[1].len() < 160, "{message}");
    assert_eq!(String::from_iter(&lines[1][lines[2].len() - 1..][..7]), "\"nodez\"");
}

#[test]
fn a_message_shows_no_terminal_commands_and_no_secret() {
    let folder = Folder::new();
    for pool in [plus("\u{1b}[2J: 1"), plus("\"\\e[2J\": 1")] {
        let message = folder.error(pool);
        assert!(message.starts_with("floodway.yaml:11:") && !message.contains('\u{1b}'));
    }
    let message = folder.error(SECRET);
    assert!(message.ends_with("Is this the pool file?") && !message.contains(SECRET), "{message}");
}

#[test]
fn an_empty_file_is_called_empty() {
    for pool in ["", "# only a comment\n"] {
        assert!(Folder::new().error(pool).starts_with("floodway.yaml: the file is empty"));
    }
}

#[test]
fn aliases_cannot_multiply_without_bound() {
    let wide = format!("a: &a [{}]\nb: [{}]", "0,".repeat(1000), "*a,".repeat(1000));
    assert!(Folder::new().error(wide).contains("more than 500000 entries"));
}

#[test]
fn a_node_to_run_must_be_in_the_pool() {
    let message =
        Folder::new().load_for(FilesToLoad::Node(&"kyto".parse().unwrap()), POOL).unwrap_err();
    assert!(
        matches_case(&message, &(POOL.into(), 2, "no node is named `kyto`", "`kyoto`?")),
        "{message}"
    );
}

#[test]
fn what_is_allowed_but_unwise_gets_a_warning() {
    let folder = Folder::new();
    folder.write("open.secret", SECRET);
    fs::set_permissions(folder.path("open.secret"), Permissions::from_mode(0o644)).unwrap();
    let pool = format!("{POOL}overlay: {{handover: {{policy: off}}}}");
    let with = |old, new| pool.replace(old, new);
    assert!(folder.load(&pool).warnings.is_empty());
    assert!(folder.load(POOL.replace("proxy]", "proxy]\n    uplink: 1MB/s")).warnings.is_empty());
    let idle_disk = "nodes:\n  ns: {address: 192.0.2.1, roles: [dns], disk: 0}";
    for case in [
        (with("pool.secret", "open.secret"), 1, "every user", "chmod o-r"),
        (with("[dns, proxy]", "[dns]"), 8, "no proxy", "proxy role"),
        (with("[dns, proxy]", "[proxy]"), 8, "no DNS node", "dns role"),
        (with("    monitor: {node: home}\n", ""), 3, "monitors no site", "{node: home}"),
        (with("nodes:", idle_disk), 3, "no effect", "Remove it"),
        (POOL.into(), 4, "no `uplink`", "uplink: 90Mbit/s"),
    ] {
        let warnings: Vec<_> = folder.load(&case.0).warnings;
        let messages: Vec<_> = warnings.iter().map(|warning| folder.shorten(warning)).collect();
        assert!(matches!(&messages[..], [only] if matches_case(only, &case)), "{messages:#?}");
    }
}

//! The values that a valid pool file gives.

use std::net::IpAddr;
use std::time::Duration;

use floodway_http::policy::glob::{Glob, GlobSet};
use floodway_http::policy::rules::Rule;
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery};
use floodway_overlay::names::NodeId;
use floodway_overlay::roster::{
    Monitoring, PushSettings, ReturnToDirect, Role, SearchScope, Trigger,
};
use floodway_proxies::settings::{AccessLog, Disk, LogFormat, OriginLimit, Settings};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Folder, POOL, SECRET, plus, with};
use crate::config::sections::ports::Ports;
use crate::config::{Config, FilesToLoad};

fn id(name: &str) -> NodeId {
    name.parse().unwrap()
}

fn ips(addresses: &[&str]) -> Vec<IpAddr> {
    addresses.iter().map(|address| address.parse().unwrap()).collect()
}

fn kyoto(config: &Config) -> Settings {
    config.proxy_settings(&id("kyoto")).unwrap()
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[test]
fn what_is_left_out_takes_its_default() {
    let folder = Folder::new();
    let config = folder.load(POOL);
    assert_eq!(config.ports, Ports { dns: 53, http: 80, https: 443, overlay: 7946, admin: 9380 });
    assert_eq!(config.roster().search, SearchScope { fanout: 2, hops: 2 });

    let node = &config.nodes["kyoto"];
    assert_eq!(node.listen, ips(&["198.51.100.7"]));
    assert_eq!((node.admin.to_string().as_str(), node.threads), ("127.0.0.1", None));

    let site = &config.sites["www.example.org"];
    assert_eq!((&site.direct, site.ttl), (&ips(&["192.0.2.10"]), secs(20)));
    let monitoring = Monitoring {
        node: id("home"),
        trigger: Trigger {
            rate: 100.0,
            bandwidth: None,
            latency: Some(secs(2)),
            error_ratio: Some(0.5),
            in_flight: Some(32),
            window: secs(5),
        },
        release: ReturnToDirect { rate: 25.0, after: secs(300) },
        push: PushSettings { rate: 1.0, objects: 100 },
    };
    assert_eq!(config.roster().sites["www.example.org"], Some(monitoring));

    let proxy = kyoto(&config);
    assert_eq!((proxy.memory, proxy.access_log), (256 << 20, None));
    assert_eq!(proxy.disk, Some(Disk { folder: folder.path("state/kyoto/cache"), bytes: None }));
    assert_eq!(proxy.sites[0].cache, CacheSettings::default());
    assert_eq!(proxy.sites[0].origin_limit, OriginLimit::default());
    assert_eq!(proxy.sites[0].shield, Some(id("home")));
}

#[test]
fn the_keys_of_the_pool_and_a_node_reach_their_settings() {
    let folder = Folder::new();
    let keys = "address: [198.51.100.7, '2001:DB8::7']\n    listen: [0.0.0.0, '::']\n    \
                admin: 10.0.0.7\n    cache: 1GiB\n    disk: 2GB\n    threads: 3\n    \
                access_log: {path: kyoto.log, format: JSON}";
    let top = "state_dir: /var/lib/floodway\nports: {https: 8443}\n\
               overlay: {search: {fanout: ALL, hops: 0}}\n";
    let config = folder.load(with("address: 198.51.100.7", keys) + top);

    let node = &config.nodes["kyoto"];
    assert_eq!(node.addresses, ips(&["198.51.100.7", "2001:db8::7"]));
    assert_eq!(node.listen, ips(&["0.0.0.0", "::"]));
    assert_eq!((node.admin, node.threads.unwrap().get()), (ips(&["10.0.0.7"])[0], 3));
    assert_eq!(config.roster().search, SearchScope { fanout: usize::MAX, hops: 0 });

    let proxy = kyoto(&config);
    assert_eq!((proxy.memory, proxy.https_port), (1 << 30, 8443));
    let disk = Disk { folder: "/var/lib/floodway/kyoto/cache".into(), bytes: Some(2_000_000_000) };
    let log = AccessLog { path: folder.path("kyoto.log"), format: LogFormat::Json };
    assert_eq!((proxy.disk, proxy.access_log), (Some(disk), Some(log)));
}

#[test]
fn a_trigger_may_be_off_and_bandwidth_follows_the_monitors_uplink() {
    let trigger = |keys: &str| {
        let pool = plus(keys).replace("[monitor]", "[monitor], uplink: 10MB/s");
        Folder::new().load(pool).sites["www.example.org"].monitor.clone().unwrap().rules.trigger
    };
    assert_eq!(trigger("").bandwidth, Some(8_000_000));
    assert_eq!(
        trigger("    trigger: {bandwidth: Off, latency: off, error_ratio: 25 %, in_flight: 7}"),
        Trigger {
            latency: None,
            error_ratio: Some(0.25),
            in_flight: Some(7),
            ..Trigger::default()
        }
    );
}

#[test]
fn a_monitor_that_only_watches_serves_nothing_and_needs_no_key() {
    let (folder, home) = (Folder::new(), "home".parse().unwrap());
    let pool = plus("    tls: {cert: elsewhere.pem, key: elsewhere.pem}");
    let pool = pool.replace("{node: home}", "{node: home, access_log: access.log}");
    let pool = pool.replace("127.0.0.1", "192.0.2.10");
    let config = folder.load_for(FilesToLoad::Node(&home), pool).unwrap();
    assert!(config.proxy_settings(&home).is_none());
    let (_, monitor, settings) = config.monitored_by(&home).next().unwrap();
    assert_eq!((&monitor.access_log, &settings.shield), (&Some(folder.path("access.log")), &None));
}

#[test]
fn the_keys_of_a_site_reach_its_settings() {
    let config = Folder::new().load(plus(
        "    aliases: [Example.ORG.]
    direct: 203.0.113.1
    ttl: 30
    trigger: {rate: 8, window: 1m}
    release: {after: 1h}
    push: {rate: 0.5, objects: 7}
    origin_limit: {in_flight: 4, queue: 0, wait: 2s, timeout: 3s}
    tls: {cert: cert.pem, key: key.pem, redirect: yes}
    cache:
      default_ttl: 0
      stale: 1d
      ignore_query: All
      ignore_cookies: [Theme]
      ignore_headers: [X-Player-*]
      rules: [{path: /News/*, ttl: 30s, strip_set_cookie: true, ignore_query: []}]",
    ));
    let site = &config.sites["www.example.org"];
    assert_eq!((&site.direct, site.ttl), (&ips(&["203.0.113.1"]), secs(30)));
    let Monitoring { trigger, release, push, .. } = site.monitor.clone().unwrap().rules;
    assert_eq!(trigger, Trigger { rate: 8.0, window: secs(60), ..Trigger::default() });
    assert_eq!(release, ReturnToDirect { rate: 2.0, after: secs(3600) });
    assert_eq!(push, PushSettings { rate: 0.5, objects: 7 });

    let served = kyoto(&config).sites.remove(0);
    assert_eq!(served.aliases, ["example.org".parse().unwrap()]);
    assert!(served.tls.unwrap().redirect);
    let limit =
        OriginLimit { in_flight: 4, is_adaptive: true, queue: 0, wait: secs(2), timeout: secs(3) };
    assert_eq!(served.origin_limit, limit);
    let cache = CacheSettings {
        default_ttl: Duration::ZERO,
        stale: secs(86_400),
        ignore_query: IgnoredQuery::All,
        ignore_cookies: GlobSet::from_iter([Glob::new("Theme")]),
        ignore_headers: GlobSet::from_iter([Glob::new("x-player-*")]),
        rules: vec![Rule {
            path: Some(Glob::new("/News/*")),
            ttl: Some(secs(30)),
            strip_set_cookie: true,
            ignore_query: Some(IgnoredQuery::Named(GlobSet::default())),
            ..Rule::default()
        }],
        ..CacheSettings::default()
    };
    assert_eq!(served.cache, cache);
}

#[test]
fn the_entry_default_stands_for_the_built_in_list() {
    let file = plus("    cache: {ignore_cookies: [$default, theme], ignore_query: [$default]}");
    let cache = kyoto(&Folder::new().load(file)).sites.remove(0).cache;
    let default = CacheSettings::default();
    let ignore_cookies =
        default.ignore_cookies.iter().cloned().chain([Glob::new("theme")]).collect();
    assert_eq!(cache, CacheSettings { ignore_cookies, ..default });
}

#[test]
fn a_disk_of_zero_is_no_disk() {
    let config = Folder::new().load(with("[dns, proxy]", "[dns, proxy]\n    disk: 0"));
    assert_eq!(kyoto(&config).disk, None);
}

#[test]
fn a_node_on_loopback_has_its_admin_port_there() {
    let config = Folder::new().load(with("198.51.100.7", "127.0.0.7"));
    assert_eq!(config.nodes["kyoto"].admin.to_string(), "127.0.0.7");
}

#[test]
fn an_origin_is_a_scheme_a_host_and_a_port() {
    let folder = Folder::new();
    for (url, host, port, https) in [
        ("http://Origin.Example/", "origin.example", 80, false),
        ("HTTPS://web_1", "web_1", 443, true),
        ("http://[::1]:8080/", "::1", 8080, false),
        ("https://[2001:db8::1]", "2001:db8::1", 443, true),
    ] {
        let origin =
            kyoto(&folder.load(with("http://127.0.0.1:8080", url))).sites.remove(0).origin.unwrap();
        assert_eq!((origin.host.as_str(), origin.port, origin.tls.is_some()), (host, port, https));
    }
}

const TWO_SITES: &str = "\
secret_file: pool.secret
nodes:
  home: {address: 192.0.2.10, roles: [monitor]}
  ns: {address: 192.0.2.11, roles: [dns]}
  kyoto: {address: 192.0.2.12, roles: [proxy]}
sites:
  a.test: {origin: 'http://a', monitor: {node: home}}
  b.test: {origin: 'http://b', tls: {cert: cert.pem, key: key.pem}}
";

#[test]
fn a_proxy_serves_every_site_and_a_monitor_those_that_it_shields() {
    let config = Folder::new().load(TWO_SITES);
    let served = |node| {
        let sites = config.proxy_settings(&id(node))?.sites;
        Some(sites.iter().map(|site| site.name.as_str()).collect::<Vec<_>>().join(" "))
    };
    assert_eq!(served("kyoto").unwrap(), "a.test b.test");
    assert_eq!(served("home").unwrap(), "a.test");
    assert_eq!(served("ns"), None);
}

#[test]
fn a_private_key_is_needed_only_where_its_site_is_served() {
    let folder = Folder::new();
    std::fs::remove_file(folder.path("key.pem")).unwrap();
    for (files, loads) in [
        (FilesToLoad::SecretOnly, true),
        (FilesToLoad::Node(&id("ns")), true),
        (FilesToLoad::Node(&id("home")), true),
        (FilesToLoad::Node(&id("kyoto")), false),
        (FilesToLoad::Everything, false),
    ] {
        assert_eq!(folder.load_for(files, TWO_SITES).is_ok(), loads, "{files:?}");
    }
}

#[test]
fn json_and_any_letter_case_mean_the_same() {
    let folder = Folder::new();
    let tree: serde_json::Value = yaml_serde::from_str(POOL).unwrap();
    let tabbed = format!("{tree:#}").replace("  ", "\t");
    let shouted = POOL.to_uppercase().replace("POOL.SECRET", "pool.secret");
    let clean = folder.load(POOL);
    for pool in [tree.to_string(), tabbed, shouted, with("www.example.org", "www.example.org.")] {
        let config = folder.load(&pool);
        assert_eq!((&config.nodes, &config.sites), (&clean.nodes, &clean.sites), "{pool}");
    }
}

#[test]
fn own_keys_win_over_merged_ones_and_an_earlier_merge_over_a_later() {
    let nodes = "nodes:
  a: &a {address: 192.0.2.1, roles: [proxy], threads: 1}
  b: &b {address: 192.0.2.2, roles: [dns], admin: 10.0.0.2, threads: 2}
  c: {<<: [*a, *b], address: 192.0.2.3}
";
    let config = Folder::new().load(with("nodes:\n", nodes));
    let node = &config.nodes["c"];
    assert_eq!((&node.addresses, &node.roles), (&ips(&["192.0.2.3"]), &[Role::Proxy].into()));
    assert_eq!((node.admin, node.threads.unwrap().get()), (ips(&["10.0.0.2"])[0], 1));
}

#[test]
fn a_node_may_be_named_like_a_key_or_a_number() {
    let folder = Folder::new();
    for name in ["cache", "dns", "7", "007", "no", "true"] {
        let config = folder.load(POOL.replace("home", name));
        assert_eq!(config.sites["www.example.org"].shield(), Some(&id(name)));
    }
}

#[test]
fn files_from_windows_read_like_clean_ones() {
    let folder = Folder::new();
    let windows = |text: &str| -> Vec<u8> {
        let text = format!("\u{feff}{}", text.replace("\r\n", "\n").replace('\n', "\r\n"));
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    for name in ["cert.pem", "key.pem"] {
        folder.write(name, windows(&std::fs::read_to_string(folder.path(name)).unwrap()));
    }
    let config = folder.load(windows(&plus("    tls: {cert: cert.pem, key: key.pem}")));
    assert!(kyoto(&config).sites[0].tls.is_some());

    let latin_comment = [b"# caf\xe9\n", POOL.as_bytes()].concat();
    assert_eq!(folder.load(latin_comment).nodes, config.nodes);
}

#[test]
fn the_dns_rate_limit_is_100_or_a_count_or_off() {
    let folder = Folder::new();
    let limit = |line| folder.load(plus(line)).dns_rate_limit.map(u32::from);
    let lines = ["", "dns_rate_limit: 2500", "dns_rate_limit: off"];
    assert_eq!(lines.map(limit), [Some(100), Some(2500), None]);
    assert_eq!(folder.load(POOL).differences(&plus("dns_rate_limit: 100")), Some(Vec::new()));
}

#[test]
fn a_secret_is_any_bytes_less_trailing_white_space() {
    let folder = Folder::new();
    let binary: Vec<u8> = [b' ', 0].into_iter().chain(0xe0..=0xff).collect();
    folder.write("new.secret", [&binary[..], b" \r\n"].concat());
    let secrets = folder.load(with("pool.secret", "[new.secret, pool.secret]")).secrets;
    assert_eq!(secrets.presented(), binary);
    assert_eq!(secrets.accepted().collect::<Vec<_>>(), [&binary[..], SECRET.as_bytes()]);
    assert_eq!(format!("{secrets:?}"), "Secrets { .. }");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_anywhere_loads_or_names_the_file(
        at in 0..POOL.len(),
        cut in 0..12_usize,
        typed in "[-:,#&*!?|>'\"\\[\\]{}\t\n a0é\u{85}\u{2028}]{0,4}",
    ) {
        let pool = format!("{}{typed}{}", &POOL[..at], POOL.get(at + cut..).unwrap_or(""));
        if let Err(message) = Folder::new().load_for(FilesToLoad::Everything, pool) {
            prop_assert!(message.starts_with("floodway.yaml:"), "{message}");
        }
    }
}

//! The files of `deploy/` at work: a real Prometheus scrapes a pool under load.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use url::form_urlencoded::byte_serialize;

use super::{BLOG, WATCHED, log_visits};
use crate::kit::{
    Authority, Crowd, Pool, Process, Reply, Request, SITE, require_programs, until, until_eq,
};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus");
const SCRAPE: &str = include_str!("../../../deploy/prometheus/prometheus.yml");
const RULES: &str = include_str!("../../../deploy/prometheus/floodway.rules.yml");
const DASHBOARD: &str = include_str!("../../../deploy/grafana/floodway.json");
const MANUAL: &str = include_str!("../../../docs/reference/monitoring.md");

const PORT: u16 = 14090;

struct Prometheus {
    address: SocketAddr,
    _process: Process,
}

impl Prometheus {
    /// Starts Prometheus from the shipped file, with this pool's addresses and shorter intervals.
    fn scraping(pool: &Pool) -> Self {
        let mut config: Value = yaml_serde::from_str(SCRAPE).unwrap();
        let targets = pool.nodes().map(
            |node| json!({"targets": [node.admin_address()], "labels": {"instance": node.name}}),
        );
        config["scrape_configs"][0]["static_configs"] = targets.collect();
        config["scrape_configs"][0]["scrape_interval"] = "1s".into();
        config["global"] = json!({"evaluation_interval": "1s"});
        let rules = config["rule_files"][0].as_str().unwrap();
        fs::copy(Path::new(FOLDER).join(rules), pool.path(rules)).unwrap();
        fs::write(pool.path("prometheus.yml"), config.to_string()).unwrap();

        let address = SocketAddr::new(pool["ns"].ip, PORT);
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=samples"]);
        command.arg(format!("--web.listen-address={address}")).current_dir(pool.path(""));
        let _process =
            Process::spawn(command.stderr(File::create(pool.path("prometheus.log")).unwrap()));
        let ready = Request::new(address, "GET", "/-/ready");
        until("Prometheus is ready", || ready.try_fetch().is_ok_and(|it| it.status == 200));
        Self { address, _process }
    }

    /// Returns a query's values, without NaN, which means no data. Panics if Prometheus cannot
    /// evaluate the query.
    #[track_caller]
    fn values(&self, query: &str) -> Vec<f64> {
        let target =
            format!("/api/v1/query?query={}", String::from_iter(byte_serialize(query.as_bytes())));
        let response = Request::new(self.address, "GET", &target).fetch();
        let reply: Value = serde_json::from_str(response.text()).unwrap();
        let value = |series: &Value| series["value"][1].as_str().unwrap().parse::<f64>().unwrap();
        let values = reply["data"]["result"].as_array().unwrap().iter().map(value);
        values.filter(|value| value.is_finite()).collect()
    }
}

/// The words of `text` that begin with one of `prefixes`.
fn names<'a>(text: &'a str, prefixes: &[&str]) -> BTreeSet<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| prefixes.iter().any(|it| word.starts_with(it) && word != it)).collect()
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    names(text, &["floodway_", "process_"])
}

fn panel_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let site = dashboard["templating"]["list"][1]["allValue"].as_str().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels
        .filter(|panel| panel["type"] != "row")
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    queries.map(|query| query.replace("$site", site).replace("$__rate_interval", "1m")).collect()
}

#[test]
fn every_panel_and_every_alert_finds_its_data_in_a_pool_under_load() {
    if !require_programs(&["prometheus"]) {
        return;
    }
    let plan =
        Pool::plan().shield("home").dns("ns").proxies("a b").another_site_with(BLOG, WATCHED);
    let plan = plan.stores("a b").top("store: {data: 1, parity: 1}");
    let pool = plan
        .site("trigger: {rate: 10, window: 1s}, tls: {cert: site.crt, key: site.key}, mirror: true")
        .write();
    let authority = Authority::new();
    authority.certify(&pool, SITE, "site");
    authority.certify(&pool, "another.test", "misnamed");
    pool.write_variant("b.yaml", "site.crt, key: site.key", "misnamed.crt, key: misnamed.key");
    log_visits(&pool, "/", 0);
    pool["b"].start_from("b.yaml");
    pool.start("home ns a");
    pool.origin.on("/news", Reply::fresh("page"));
    pool.origin.on("/own", Reply::ok("page").header("Cache-Control", "no-store"));
    let visits = ["/news", "/news", "/news", "/own"].map(|path| pool["a"].request("GET", path));
    let crowd = Crowd::arrive(40, visits);
    let prometheus = Prometheus::scraping(&pool);

    let mut wanted = panel_queries();
    assert_eq!(wanted.len(), DASHBOARD.matches("\"expr\"").count());
    wanted.extend(metrics_in(RULES).into_iter().map(String::from));
    let still_empty = || {
        wanted.retain(|query| prometheus.values(query).is_empty());
        wanted.join("\n")
    };
    until_eq("the queries with no data", still_empty, "");

    let kept = panel_queries().into_iter().find(|query| query.starts_with("clamp_min")).unwrap();
    until(
        "three quarters are kept from the origin",
        || matches!(prometheus.values(&kept)[..], [share] if (0.7..0.8).contains(&share)),
    );
    for alert in [
        format!(
            r#"ALERTS{{alertname="FloodwaySiteDiverted", site="{SITE}", alertstate="firing"}}"#
        ),
        format!(r#"ALERTS{{alertname="FloodwayProxyLeftOut", site="{SITE}", peer="b"}}"#),
    ] {
        until_eq(&alert, || prometheus.values(&alert), [1.0]);
    }
    crowd.leave_with("page");
    expect_clean_and_documented_metrics(&pool);
}

fn expect_clean_and_documented_metrics(pool: &Pool) {
    let mut declared = String::new();
    for node in pool.nodes() {
        let metrics = node.admin("/metrics").fetch();
        fs::write(pool.path("metrics"), metrics.text()).unwrap();
        promtool(&["check", "metrics"], File::open(pool.path("metrics")).unwrap());
        declared
            .extend(metrics.text().split_inclusive('\n').filter(|line| line.starts_with("# TYPE")));
    }
    assert_eq!(metrics_in(&declared), metrics_in(MANUAL));
}

#[track_caller]
fn promtool(words: &[&str], input: impl Into<Stdio>) {
    let ran =
        Command::new("promtool").args(words).current_dir(FOLDER).stdin(input).output().unwrap();
    let said = [ran.stdout, ran.stderr].concat();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&said));
}

#[test]
fn every_alert_is_documented_and_passes_its_test() {
    if !require_programs(&["promtool"]) {
        return;
    }
    let files = ["test-minutes.yml", "test-hours.yml"];
    promtool(&["check", "config", "prometheus.yml"], Stdio::null());
    promtool(&[["test", "rules"], files].concat(), Stdio::null());

    let tests =
        files.map(|file| fs::read_to_string(Path::new(FOLDER).join(file)).unwrap()).concat();
    let [alerts, tested, documented] =
        [RULES, &tests, MANUAL].map(|text| names(text, &["Floodway"]));
    assert_eq!((&tested, &documented), (&alerts, &alerts));
}

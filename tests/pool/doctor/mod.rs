//! `floodway doctor`: each finding, from a pool that really has the fault.
//!
//! The findings are about [`nodes`], [`delegation`], [`steering`], [`sites`], [`https`] and a
//! [`visit`].
//! [`resolver`] is the mock that `doctor` asks.

mod delegation;
mod https;
mod nodes;
mod resolver;
mod sites;
mod steering;
mod visit;

use std::process::Command;

use self::resolver::Resolver;
use crate::kit::{Authority, Pool, SITE, binary};

/// The output and the exit code of `floodway doctor`.
pub(crate) struct Report {
    code: Option<i32>,
    text: String,
}

impl Report {
    /// Each finding and its fix as one line, which starts with the level.
    fn findings(&self) -> Vec<String> {
        let unwrapped = self.text.replace("\n        ", " ");
        let findings = unwrapped.lines().filter_map(|line| line.strip_prefix("  "));
        findings.map(|line| line.replacen("    ", " ", 1).replacen("  ", " ", 1)).collect()
    }

    /// Whether one finding has all the parts of `pattern` that stand between ellipses.
    pub(crate) fn says(&self, pattern: &str) -> bool {
        self.findings().iter().any(|line| pattern.split('…').all(|part| line.contains(part)))
    }

    #[track_caller]
    pub(crate) fn expect(&self, pattern: &str) -> &Self {
        assert!(self.says(pattern), "no {pattern:?} in:\n{}", self.text);
        self
    }

    /// Asserts that there are `times` failures, that each has a fix, and that the exit code
    /// matches.
    #[track_caller]
    fn fails(&self, times: usize) -> &Self {
        let failures: Vec<_> =
            self.findings().into_iter().filter(|line| line.starts_with("FAIL")).collect();
        assert_eq!((failures.len(), self.code), (times, Some((times > 0).into())), "{}", self.text);
        assert!(failures.iter().all(|line| line.contains(" Fix: ")), "{}", self.text);
        self
    }
}

/// Runs `doctor` with a resolver that knows no name.
pub(crate) fn doctor(pool: &Pool) -> Report {
    doctor_with(pool, &Resolver::start(pool))
}

/// Runs `doctor`, which trusts only the authority in `ca.pem`, if the test has written that file.
fn doctor_with(pool: &Pool, resolver: &Resolver) -> Report {
    let mut command = Command::new(binary());
    command.args(["doctor", "--resolver", &resolver.address.to_string(), "-c"]);
    command.arg(pool.path("floodway.yaml")).env("SSL_CERT_FILE", pool.path("ca.pem"));
    let output = command.env_remove("SSL_CERT_DIR").output().expect("it starts");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Report { code: output.status.code(), text }
}

#[test]
fn a_sound_pool_is_ready() {
    let plan = Pool::plan().shield("home").dns("a b").proxies("a b");
    let pool = plan.site("tls: {cert: site.crt, key: site.key, redirect: true}").write();
    let authority = Authority::new();
    authority.certify(&pool, SITE, "site");
    authority.write(&pool, "ca.pem");
    pool.start("home a b");
    let resolver = Resolver::start(&pool);
    resolver.delegate(&[("a", pool["a"].ip), ("b", pool["b"].ip)], pool["home"].ip);

    let report = doctor_with(&pool, &resolver);
    report.fails(0).expect("ok a, b, home: up.");
    report.expect("ok a, b, home: running from the same pool file");
    report.expect("ok a, b, home: the clock agrees");
    report.expect("ok a, b: open: DNS UDP 14053, DNS TCP 14053, HTTP TCP 14080, HTTPS TCP 14443");
    report.expect("ok home: open: HTTP TCP 14080, HTTPS TCP 14443, overlay TCP 14946.");
    report.expect("ok The resolver…sends www.example.test to a, b.");
    report.expect(&format!("ok www.example.test resolves to {}.", pool["home"].ip));
    report.expect("ok a, b, home: can fetch the front page.");
    report.expect("ok https://www.example.test/ can be shared.");
    report.expect("ok a, b, home: the certificate is valid until 4000-01-01.");
    assert!(
        report.text.ends_with("The pool is ready: 0 failures, 0 warnings.\n"),
        "{}",
        report.text
    );
}

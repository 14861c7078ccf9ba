//! The ledger on disk, so that a restart forgets no diversion and no certificate.
//!
//! It holds private keys, so only the node's own user may read it.

use std::fs::{self};
use std::io::{self, ErrorKind};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use floodway_http::durable;
use floodway_overlay::protocol::Record;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::pool::Records;
use super::state_folder;

const NAME: &str = "ledger.json";

/// Rises when a node writes something that an older one could not read.
const FORMAT: u32 = 1;

/// The pause between attempts, while writes fail.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// How long a stopping node waits for its last write.
const LAST_WRITE_WAIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
struct Contents<R> {
    format: u32,
    records: R,
}

/// The part of the file that every format has.
#[derive(Deserialize)]
struct Preamble {
    format: NonZeroU32,
}

#[derive(Clone)]
pub(super) struct LedgerFile {
    folder: PathBuf,
}

/// The task that writes each change.
pub(super) struct LedgerWriter {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl LedgerFile {
    pub(super) fn of(folder: &Path) -> Self {
        Self { folder: folder.to_owned() }
    }

    /// A node that has never stored anything has no records.
    pub(super) fn load(&self) -> Result<Vec<Record>> {
        let path = self.folder.join(NAME);
        let (shown, way_out) = (path.display(), "move it away, and the node will ask the pool");
        let bytes = match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            Err(error) => bail!("cannot read {shown}: {error}; check `state_dir` and who owns it"),
        };
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let damaged = |error| anyhow!("{shown} is damaged ({error}); {way_out}");
        let Preamble { format } = serde_json::from_slice(json).map_err(damaged)?;
        if format.get() > FORMAT {
            bail!("{shown} is from a newer Floodway (format {format}); run that, or {way_out}");
        }
        Ok(serde_json::from_slice::<Contents<_>>(json).map_err(damaged)?.records)
    }

    /// Stores each change of `ledger` from now on, and tells `stored`. A node whose disk fails
    /// serves on.
    pub(super) fn keep(
        self,
        mut ledger: watch::Receiver<Records>,
        stored: watch::Sender<Records>,
    ) -> LedgerWriter {
        let (stop, mut stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut failing = false;
            loop {
                tokio::select! {
                    biased;
                    Ok(()) = ledger.changed() => {}
                    _ = &mut stopped => return,
                    () = sleep(RETRY_PAUSE), if failing => {}
                }
                let (file, records) = (self.clone(), ledger.borrow_and_update().clone());
                let saved = spawn_blocking(move || file.save(&records).map(|()| records)).await;
                let saved = saved.unwrap_or_else(|error| Err(error.into()));
                failing = self.report(saved.map(|all| drop(stored.send_replace(all))), failing);
            }
        });
        LedgerWriter { stop, task }
    }

    /// Logs the start and the end of a run of failures, and returns whether this write failed.
    fn report(&self, saved: io::Result<()>, was_failing: bool) -> bool {
        let path = self.folder.join(NAME);
        match &saved {
            Err(error) if !was_failing => warn!(
                "cannot write {}: {error}; until it can, a restart may forget the sites' states and \
                 certificates",
                path.display()
            ),
            Ok(()) if was_failing => info!("{} is written again", path.display()),
            _ => {}
        }
        saved.is_err()
    }

    /// After a crash at any point, the file is either the old one or the new one.
    fn save(&self, records: &[impl Serialize]) -> io::Result<()> {
        let mut json = serde_json::to_vec_pretty(&Contents { format: FORMAT, records })?;
        json.push(b'\n');
        state_folder::make(&self.folder)?;
        let path = self.folder.join(NAME);
        durable::replace(&path, &path.with_extension("new"), &json)
    }
}

impl LedgerWriter {
    /// Waits until the last change is written.
    pub(super) async fn finish(self) {
        drop(self.stop);
        if timeout(LAST_WRITE_WAIT, self.task).await.is_err() {
            warn!("the disk did not take the sites' last states in time");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use floodway_overlay::names::SiteName;
    use floodway_overlay::protocol::acme::{
        Account, AttemptStage, CertificateBundle, Challenge, IssuedCertificate, OrderAttempt,
        PrivateKey,
    };
    use floodway_overlay::protocol::divert::{DivertReason, Pin, SiteState};
    use floodway_overlay::protocol::publish::{Releases, SwitchId};
    use floodway_overlay::protocol::purge::{Purge, PurgeTarget};
    use floodway_overlay::protocol::{Fact, Version};
    use serde::de::DeserializeOwned;

    use super::*;

    const FORMAT_1: &str = include_str!("fixtures/ledger-1.json");

    fn records() -> Vec<Record> {
        let record = |stamp: u64, author: &str, fact| Record {
            version: Version { stamp: 1_800_000_000_000 + stamp, author: author.parse().unwrap() },
            fact,
        };
        let [calm, busy] =
            ["calm.example.org", "www.example.org"].map(|s| s.parse::<SiteName>().unwrap());
        let state = SiteState::Diverted(DivertReason::RATE.with("412.5 requests/s".into()));
        let targets = vec![
            PurgeTarget::Path("/a".into()),
            PurgeTarget::Prefix("/b".into()),
            PurgeTarget::Tag("c".into()),
            PurgeTarget::Refreshed { path: "/d".into(), by: SwitchId(u64::MAX) },
        ];
        let (author, purge) = ("home".parse().unwrap(), Purge { site: busy.clone(), targets });
        let (directory, key) = ("https://ca.example.net/dir", PrivateKey("the key\n".into()));
        let issued = IssuedCertificate {
            bundle: CertificateBundle {
                chain: "the chain\n".into(),
                key: key.clone(),
                not_before: 1,
                not_after: 4,
            },
            directory: directory.into(),
            names: [busy.to_string()].into(),
            left_out: [("example.org".into(), "no TXT record".into())].into(),
            received: 2,
            tried: 3,
        };
        let attempt = |site: &str, stage| Fact::Attempt {
            site: site.parse().unwrap(),
            attempt: OrderAttempt { stage, failures: 2, terms: vec![u64::MAX], at: 3, pause: 60 },
        };
        let challenge = Challenge { name: busy.clone(), value: "a digest".into() };
        let account = Account { url: "https://ca.example.net/1".into(), key };
        let (site, email) = (busy.clone(), Some("admin@example.org".into()));
        let pin = |site: &str, pin| Fact::Pin { site: site.parse().unwrap(), pin };
        let silent = Fact::State {
            site: "a.example.org".parse().unwrap(),
            state: SiteState::Diverted(DivertReason::SILENT),
        };
        let [current, earlier] = ["2", "1"].map(|digit| digit.repeat(64).parse().unwrap());
        let releases = Releases { current, earlier: vec![earlier], replaced: Some(earlier) };
        let published = Fact::Releases { site: calm.clone(), releases };
        let nameless =
            Fact::Account { directory: directory.into(), email: None, account: account.clone() };
        vec![
            record(0, "home", Fact::State { site: calm.clone(), state: SiteState::Direct }),
            record(1, "kyoto", Fact::State { site: busy, state }),
            record(2, "home", Fact::Purge { author, number: 0, purge }),
            record(3, "home", Fact::Pin { site: calm, pin: Pin::Diverted }),
            record(4, "kyoto", Fact::Certificate { site, issued: issued.into() }),
            record(5, "kyoto", attempt("www.example.org", AttemptStage::Open(vec![challenge]))),
            record(6, "kyoto", attempt("a.example.org", AttemptStage::Failed("no answer".into()))),
            record(7, "kyoto", attempt("b.example.org", AttemptStage::Done)),
            record(8, "kyoto", Fact::Account { directory: directory.into(), email, account }),
            record(9, "kyoto", nameless),
            record(10, "home", pin("a.example.org", Pin::Direct)),
            record(11, "home", pin("b.example.org", Pin::Auto)),
            record(12, "kyoto", silent),
            record(13, "kyoto", published),
        ]
    }

    fn load(text: &str) -> Result<Vec<Record>> {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(NAME), text).unwrap();
        LedgerFile::of(folder.path()).load()
    }

    #[test]
    fn a_file_of_the_first_format_is_read_however_an_editor_saved_it() {
        assert_eq!(load(FORMAT_1).unwrap(), records());
        assert_eq!(
            load(&format!("\u{feff}{}", FORMAT_1.replace('\n', "\r\n"))).unwrap(),
            records()
        );
    }

    /// A reader that meets an unknown variant lists those that it knows, so a new one fails here.
    #[test]
    fn the_fixture_has_every_kind_of_record_and_of_its_parts() {
        fn kinds<T: DeserializeOwned + std::fmt::Debug>() -> Vec<String> {
            let error = serde_json::from_str::<T>("\"?\"").unwrap_err().to_string();
            error.split('`').skip(3).step_by(2).map(String::from).collect()
        }
        let all = [
            kinds::<Fact>(),
            kinds::<SiteState>(),
            kinds::<Pin>(),
            kinds::<AttemptStage>(),
            kinds::<PurgeTarget>(),
        ];
        for kinds in all {
            assert!(kinds.len() > 1);
            for kind in kinds {
                assert!(FORMAT_1.contains(&format!("\"{kind}\"")), "the fixture lacks {kind}");
            }
        }
    }

    #[test]
    fn a_damaged_or_newer_file_is_named_and_refused() {
        for (text, why) in [
            ("", "ledger.json is damaged"),
            (&FORMAT_1[..100], "ledger.json is damaged"),
            (&FORMAT_1.replace("kyoto", "no name"), "ledger.json is damaged"),
            (r#"{"format": 2, "pages": []}"#, "ledger.json is from a newer Floodway"),
        ] {
            let error = load(text).unwrap_err().to_string();
            assert!(error.contains(why), "{error}");
        }
    }

    #[test]
    fn keys_never_go_into_a_file_that_others_could_open() {
        let state = tempfile::tempdir().unwrap();
        let [path, draft] = [NAME, "ledger.new"].map(|name| state.path().join(name));
        for left in [&path, &draft] {
            fs::write(left, "").unwrap();
            fs::set_permissions(left, fs::Permissions::from_mode(0o644)).unwrap();
        }
        let opened_before = fs::File::open(draft).unwrap();
        LedgerFile::of(state.path()).save(&records()).unwrap();
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(io::read_to_string(opened_before).unwrap(), "");
        assert!(!format!("{:?}", records()).contains("the key"));
    }

    fn shared(records: Vec<Record>) -> Records {
        records.into_iter().map(Into::into).collect()
    }

    #[tokio::test]
    async fn a_change_just_before_the_end_is_there_at_the_next_start() {
        let state = tempfile::tempdir().unwrap();
        let file = LedgerFile::of(&state.path().join("state/kyoto"));
        let (ledger, changes) = watch::channel(shared(file.load().unwrap()));
        let writer = file.clone().keep(changes, watch::Sender::default());
        ledger.send_replace(shared(records()));
        drop(writer.stop);
        writer.task.await.unwrap();
        assert_eq!(file.load().unwrap(), records());
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_write_is_tried_again() {
        let state = tempfile::tempdir().unwrap();
        let (file, obstacle) = (LedgerFile::of(state.path()), state.path().join("ledger.new"));
        fs::create_dir(&obstacle).unwrap();
        let (ledger, changes) = watch::channel(Records::default());
        let stored = watch::Sender::default();
        let _writer = file.clone().keep(changes, stored.clone());
        ledger.send_replace(shared(records()));
        sleep(RETRY_PAUSE / 2).await;
        assert_eq!((file.load().unwrap(), stored.borrow().clone()), (vec![], shared(vec![])));
        fs::remove_dir(obstacle).unwrap();
        sleep(RETRY_PAUSE).await;
        assert_eq!((file.load().unwrap(), stored.borrow().clone()), (records(), shared(records())));
    }
}

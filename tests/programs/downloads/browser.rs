//! Chromium on the site's front page, with a folder for its downloads.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::common::chromium::Chromium;
use crate::common::namespaces::Host;
use crate::common::wait::{until, until_eq};

pub(super) struct Browser {
    chromium: Chromium,
    page: String,
    downloads: PathBuf,
}

impl Browser {
    pub(super) fn open(flags: &[&str], host: &Host, page: &str) -> Self {
        let mut chromium = Chromium::open_with(flags, host, page);
        let downloads = host.path("downloads");
        fs::create_dir(&downloads).unwrap();
        let saving = json!({"behavior": "allow", "downloadPath": downloads});
        chromium.call("Browser.setDownloadBehavior", saving);
        until_eq("the heading", || chromium.text("h1"), "Downloads");
        Self { chromium, page: page.to_owned(), downloads }
    }

    #[track_caller]
    pub(super) fn eval(&mut self, expression: &str) -> Value {
        self.chromium.eval(expression)
    }

    /// Puts `html` on the page, in place of what was there.
    pub(super) fn show(&mut self, html: &str) {
        self.eval(&format!("document.body.innerHTML = {}", json!(html)));
    }

    /// Clicks on a link with these attributes, and returns the file that it saves as `name`. The
    /// page must stay.
    #[track_caller]
    pub(super) fn download(&mut self, attributes: &str, name: &str) -> PathBuf {
        self.show(&format!("<a {attributes}>Download</a>"));
        let click = json!({"expression": "document.links[0].click()", "userGesture": true});
        self.chromium.call("Runtime.evaluate", click);
        // The file gets its name when it is complete.
        let file = self.downloads.join(name);
        let is_saved = || {
            assert_eq!(self.chromium.eval("location.href"), self.page, "the page was left");
            file.metadata().is_ok_and(|file| file.len() > 0)
        };
        until(&format!("{name} is saved"), is_saved);
        file
    }
}

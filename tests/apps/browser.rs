//! What a person does on the site in Chromium.

use serde_json::{Value, json};

use crate::common::chromium::Chromium;
use crate::common::namespaces::Host;
use crate::common::pool::SITE;
use crate::common::wait::until;
use crate::site::Site;

pub(crate) struct Browser<'a> {
    site: &'a Site,
    chromium: Chromium,
}

impl<'a> Browser<'a> {
    /// Each browser has cookies of its own.
    pub(crate) fn new(site: &'a Site) -> Self {
        Self::start(site, &[])
    }

    /// Finds only this node under the site's name.
    pub(crate) fn at(site: &'a Site, node: &Host) -> Self {
        Self::start(site, &[&format!("--host-resolver-rules=MAP {SITE} {}", node.address)])
    }

    /// Reads the web server itself, after [`Site::open_way_round_the_pool`].
    pub(crate) fn round_the_pool(site: &'a Site) -> Self {
        Self::at(site, &site.visitors)
    }

    fn start(site: &'a Site, flags: &[&str]) -> Self {
        let mut chromium = Chromium::open_with(flags, &site.visitors, "about:blank");
        // Every page that a test looks at is to come from the pool.
        chromium.call("Network.enable", json!({}));
        chromium.call("Network.setCacheDisabled", json!({"cacheDisabled": true}));
        Self { site, chromium }
    }

    #[track_caller]
    pub(crate) fn open(&mut self, path: &str) {
        let url = self.site.scheme.url(path);
        self.leave_page(|browser| {
            drop(browser.chromium.call("Page.navigate", json!({"url": url})))
        });
    }

    /// Clicks a button, and waits for the page that it leads to.
    #[track_caller]
    pub(crate) fn submit(&mut self, selector: &str) {
        self.leave_page(|browser| browser.click(selector));
    }

    #[track_caller]
    fn leave_page(&mut self, action: impl FnOnce(&mut Self)) {
        self.eval("window.isLeft = true");
        action(self);
        self.wait_for("!window.isLeft && document.readyState == 'complete'");
    }

    #[track_caller]
    pub(crate) fn click(&mut self, selector: &str) {
        let element = self.element(selector);
        self.eval(&format!("{element}.click()"));
    }

    #[track_caller]
    pub(crate) fn fill(&mut self, selector: &str, text: &str) {
        let element = self.element(selector);
        self.eval(&format!("{element}.value = {}", json!(text)));
    }

    /// Chooses a new file for a file input.
    #[track_caller]
    pub(crate) fn attach(&mut self, selector: &str, name: &str, content: &str) {
        self.site.visitors.write(name, content);
        let expression = self.element(selector);
        let input = self.chromium.call("Runtime.evaluate", json!({"expression": expression}));
        let files = [self.site.visitors.path(name)];
        let params = json!({"objectId": input["result"]["objectId"], "files": files});
        self.chromium.call("DOM.setFileInputFiles", params);
    }

    pub(crate) fn forget_cookies(&mut self) {
        self.chromium.call("Network.clearBrowserCookies", json!({}));
    }

    #[track_caller]
    pub(crate) fn assert_shows(&mut self, text: &str) {
        let (shown, url) = (self.text("body"), self.eval("location.href"));
        assert!(shown.contains(text), "no {text:?} at {url}: {shown}");
    }

    #[track_caller]
    pub(crate) fn text(&mut self, selector: &str) -> String {
        self.chromium.text(selector)
    }

    #[track_caller]
    pub(crate) fn eval(&mut self, expression: &str) -> Value {
        self.chromium.eval(expression)
    }

    /// Waits for the promise that `expression` gives, and returns its value.
    #[track_caller]
    pub(crate) fn resolve(&mut self, expression: &str) -> Value {
        let params = json!({"expression": expression, "awaitPromise": true, "returnByValue": true});
        let mut outcome = self.chromium.call("Runtime.evaluate", params);
        assert!(outcome["exceptionDetails"].is_null(), "{outcome}");
        outcome["result"]["value"].take()
    }

    #[track_caller]
    pub(crate) fn wait_for(&mut self, condition: &str) {
        until(condition, || self.eval(&format!("Boolean({condition})")) == true);
    }

    /// Waits for an element, and returns an expression for it.
    #[track_caller]
    fn element(&mut self, selector: &str) -> String {
        let element = format!("document.querySelector({})", json!(selector));
        self.wait_for(&element);
        element
    }
}

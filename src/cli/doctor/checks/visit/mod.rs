//! Visits a site as people do: the front page, some of its links, the sign-in page and a mistyped
//! link, and then the front page again with the cookies that those gave.
//!
//! - `application` recognises what the site runs.
//! - `sharing` says which of the pages a crowd would take to the origin, and `remedy` what to add.
//! - `forms` finds the forms that sharing would break.
//! - `mixed_content` finds what an HTTPS page loads or sends over plain HTTP.

mod application;
mod forms;
mod mixed_content;
mod remedy;
mod sharing;

use std::collections::{BTreeMap, BTreeSet};

use floodway_overlay::names::NodeId;
use url::Url;

use super::front_page::FrontPage;
use crate::cli::doctor::clients::browser::{Browser, Page};
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;

const MAX_LINKS: usize = 8;
const MISTYPED: &str = "/floodway-doctor-mistyped-link/";

/// The pages of one visit. They are fetched one after another, since the origin may be weak.
struct Visit {
    front: Page,
    linked: Vec<Page>,
    sign_in: Option<Page>,
    mistyped: Option<Page>,
    /// The pages whose form cannot be sent without a cookie that they set.
    forms_with_cookies: Vec<Url>,
    /// Whether the front page is another one with the cookies of all these. `None` if there are no
    /// cookies, or if the page is never twice the same.
    changes_with_cookies: Option<bool>,
}

pub(crate) async fn check(
    pool: &LivePool<'_>,
    node: &NodeId,
    front_page: &FrontPage,
) -> Vec<Finding> {
    let (name, config) = (&front_page.page.site, pool.config);
    let (browser, site) =
        (Browser { config, operator: pool.operator, node, site: name }, &config.sites[name]);
    let Some(front) = browser.get(&front_page.page.url, "").await else {
        let problem = format!("The body of {} does not come whole in time.", front_page.page.url);
        return vec![Finding::failure(
            problem,
            "See how long the web server takes over that page.",
        )];
    };
    let visit = Visit::make(&browser, front).await;
    let application = application::recognise(visit.pages());
    let mut findings = Vec::from_iter(application::check(application, &visit, site));
    findings.extend(forms::check(&visit, &site.cache));
    findings.extend(sharing::check(pool, node, &visit, &site.cache, application).await);
    findings.extend(mixed_content::check(&browser, &visit));
    findings
}

impl Visit {
    async fn make(browser: &Browser<'_>, front: Page) -> Self {
        let is_near = |link: &&Url| browser.is_on_site(link) && link.scheme() == front.url.scheme();
        let mut linked = Vec::<Page>::new();
        for link in sample(front.html.links.iter().filter(is_near), &front.url) {
            let page = browser.visit(link).await.filter(|page| page.status.is_success());
            linked.extend(page.filter(|page| {
                page.url != front.url && linked.iter().all(|it| it.url != page.url)
            }));
        }
        // Few WordPress sites link to their sign-in page.
        let known = application::recognise([&front].into_iter());
        let usual = known.and_then(|preset| front.url.join(preset.sign_in.first()?).ok());
        let sign_in = match front.html.sign_in_links.iter().find(is_near).or(usual.as_ref()) {
            Some(link) => browser.visit(link).await.filter(|page| page.status.as_u16() < 400),
            None => None,
        };
        let mistyped = match front.url.join(MISTYPED) {
            Ok(link) => browser.visit(&link).await.filter(|page| page.status == 404),
            Err(_) => None,
        };
        let signing_in = sign_in.iter().filter(|page| page.has_form_and_cookie());
        let mut forms_with_cookies = Vec::from_iter(signing_in.map(|page| page.url.clone()));
        for page in linked.iter().chain([&front]) {
            if forms::needs_its_cookie(browser, page).await {
                forms_with_cookies.push(page.url.clone());
            }
        }
        let mut visit = Self {
            front,
            linked,
            sign_in,
            mistyped,
            forms_with_cookies,
            changes_with_cookies: None,
        };
        visit.changes_with_cookies = visit.come_back(browser).await;
        visit
    }

    async fn come_back(&self, browser: &Browser<'_>) -> Option<bool> {
        let cookies = Vec::from_iter(self.cookies().into_values()).join("; ");
        (!cookies.is_empty()).then_some(())?;
        let is_same =
            |page: Page| (page.status, &page.body) == (self.front.status, &self.front.body);
        if is_same(browser.get(&self.front.url, &cookies).await?) {
            return Some(false);
        }
        is_same(browser.get(&self.front.url, "").await?).then_some(true)
    }

    fn pages(&self) -> impl Iterator<Item = &Page> + Clone {
        [&self.front].into_iter().chain(&self.linked).chain(&self.sign_in).chain(&self.mistyped)
    }

    /// The cookies of a visitor who only reads, and opens no page with a form.
    fn cookies(&self) -> BTreeMap<&str, &str> {
        let read = self.linked.iter().filter(|page| !page.has_form());
        read.chain([&self.front]).flat_map(Page::cookies).collect()
    }
}

/// Picks links from as many parts of the site as it can, and none that looks like a file or an action.
fn sample<'a>(links: impl Iterator<Item = &'a Url>, front: &Url) -> Vec<&'a Url> {
    let is_page = |link: &&Url| {
        let last = link.path().rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
        let is_file = last.rsplit_once('.').is_some_and(|(_, ending)| {
            ending.len() <= 4 && !["htm", "html", "php", "asp", "aspx", "jsp"].contains(&ending)
        });
        let target = link[url::Position::BeforePath..].to_ascii_lowercase();
        let is_action = ["action=", "logout", "nonce", "token", "add-to-cart"]
            .iter()
            .any(|it| target.contains(it));
        *link != front && !is_file && !is_action
    };
    let (mut seen, mut in_folder) = (BTreeSet::new(), BTreeMap::<_, usize>::new());
    let mut links =
        Vec::from_iter(links.filter(is_page).filter(|link| seen.insert(*link)).map(|link| {
            let earlier = in_folder.entry(link.path().split('/').nth(1)).or_default();
            *earlier += 1;
            (*earlier, link)
        }));
    links.sort_by_key(|&(number, _)| number);
    links.into_iter().take(MAX_LINKS).map(|(_, link)| link).collect()
}

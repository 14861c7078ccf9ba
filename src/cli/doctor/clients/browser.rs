//! Visits a site's pages through a node, past every cache, and reads them.

use std::time::Duration;

use floodway_http::policy::{cookies, fields};
use floodway_overlay::names::{NodeId, SiteName};
use http::header::{ACCEPT, COOKIE, LOCATION, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use tokio::time::timeout;
use url::{Position, Url};

use super::html::Html;
use super::http::{passed_request, send};
use crate::cli::common::site_url::SiteUrl;
use crate::config::Config;
use crate::control::Operator;
use crate::link::Purpose;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 5;
/// Of a longer page only the start is read.
const MAX_BODY: usize = 2 << 20;

pub(crate) struct Browser<'a> {
    pub(crate) config: &'a Config,
    pub(crate) operator: &'a Operator,
    pub(crate) node: &'a NodeId,
    pub(crate) site: &'a SiteName,
}

pub(crate) struct Page {
    pub(crate) url: Url,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// Empty unless it is HTML.
    pub(crate) body: Vec<u8>,
    pub(crate) html: Html,
}

impl Browser<'_> {
    pub(crate) fn is_on_site(&self, url: &Url) -> bool {
        SiteUrl::parse(self.config, url.as_str()).is_ok_and(|page| page.site == *self.site)
    }

    /// Follows redirects within the site and the scheme, with no cookies.
    pub(crate) async fn visit(&self, url: &Url) -> Option<Page> {
        let mut page = self.get(url, "").await?;
        for _ in 0..MAX_REDIRECTS {
            match page
                .redirect()
                .filter(|next| self.is_on_site(next) && next.scheme() == url.scheme())
            {
                Some(next) => page = self.get(&next, "").await?,
                None => break,
            }
        }
        Some(page)
    }

    /// Returns `None` if no whole answer comes in time.
    pub(crate) async fn get(&self, url: &Url, cookies: &str) -> Option<Page> {
        let mut request =
            passed_request((url.scheme(), url.host_str()?, &url[Position::BeforePath..]))
                .header(ACCEPT, "text/html,*/*;q=0.8");
        if !cookies.is_empty() {
            request = request.header(COOKIE, cookies);
        }
        let fetch = async {
            let stream = self.operator.dialer.dial(self.node, Purpose::Http).await.ok()?;
            let (head, mut rest) = send(stream, request).await.ok()?.into_parts();
            let mut body = Vec::new();
            while fields::has_type(&head.headers, &["text/html"])
                && body.len() < MAX_BODY
                && let Some(frame) = rest.frame().await
            {
                body.extend(frame.ok()?.into_data().unwrap_or_default());
            }
            let html = Html::parse(url, &body);
            Some(Page { url: url.clone(), status: head.status, headers: head.headers, body, html })
        };
        timeout(TIMEOUT, fetch).await.ok()?
    }
}

impl Page {
    pub(crate) fn redirect(&self) -> Option<Url> {
        let location = self.headers.get(LOCATION).filter(|_| self.status.is_redirection())?;
        self.url.join(location.to_str().ok()?).ok()
    }

    /// The name of each cookie that it sets, with the `name=value` that a browser sends back.
    pub(crate) fn cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        let lines = self.headers.get_all(SET_COOKIE).into_iter();
        let pairs = lines
            .map(|line| line.to_str().unwrap_or_default().split(';').next().unwrap_or_default());
        self.cookie_names().zip(pairs)
    }

    pub(crate) fn cookie_names(&self) -> impl Iterator<Item = &str> {
        cookies::set(&self.headers)
    }

    pub(crate) fn sets(&self, cookie: &str) -> bool {
        self.cookie_names().any(|name| name == cookie)
    }

    pub(crate) fn has_form_and_cookie(&self) -> bool {
        self.has_form() && self.headers.contains_key(SET_COOKIE)
    }

    pub(crate) fn has_form(&self) -> bool {
        !self.html.forms.is_empty()
    }
}

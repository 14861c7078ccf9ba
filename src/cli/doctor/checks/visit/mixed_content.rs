//! Whether an HTTPS page points at its own site by `http://`. An application does that when it takes
//! the pool's plain connection for the visitor's.

use url::Url;

use super::Visit;
use crate::cli::doctor::clients::browser::Browser;
use crate::cli::doctor::findings::Finding;

const FIX: &str = "Have the application take `X-Forwarded-Proto: https` to mean HTTPS, and give it \
                   its https:// address. See docs/guide/applications.md.";

pub(super) fn check(browser: &Browser<'_>, visit: &Visit) -> Vec<Finding> {
    if visit.front.url.scheme() != "https" {
        return Vec::new();
    }
    let is_plain = |url: &Url| url.scheme() == "http" && browser.is_on_site(url);
    let first = |urls: &[Url]| urls.iter().find(|url| is_plain(url)).cloned();
    let asset = visit.pages().find_map(|page| {
        let url = first(&page.html.assets)?;
        Some(Finding::failure(
            format!("{} loads {url}, which browsers block on an HTTPS page.", page.url),
            FIX,
        ))
    });
    let form = visit.pages().find_map(|page| {
        let url = first(&page.html.forms)?;
        Some(Finding::failure(
            format!("A form on {} is sent to {url}, without TLS.", page.url),
            FIX,
        ))
    });
    let redirect = visit.sign_in.as_ref().and_then(|page| page.redirect()).filter(is_plain);
    let sign_in = redirect.or_else(|| first(&visit.front.html.sign_in_links));
    let sign_in = sign_in
        .map(|url| Finding::warning(format!("Signing in leads to {url}, without TLS."), FIX));
    [asset, form, sign_in].into_iter().flatten().collect()
}

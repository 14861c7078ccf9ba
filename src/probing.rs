//! One request that tells whether a web server is well.

use bytes::Bytes;
use floodway_overlay::SiteName;
use floodway_proxies::Origin;
use http::Request;
use http::header::{ACCEPT, HOST, USER_AGENT};

/// So that a site's log shows who is asking, and a monitor that reads it counts no visitor.
pub(crate) const AGENT: &str = concat!("Floodway/", env!("CARGO_PKG_VERSION"));

/// Any response head under 500 will do. The error says what came instead.
pub(crate) async fn ask(
    server: &Origin,
    site: &SiteName,
    target: &str,
    as_https: bool,
) -> Result<(), String> {
    let request = Request::get(target)
        .header(HOST, site.as_str())
        .header(USER_AGENT, AGENT)
        .header(ACCEPT, "*/*")
        .header("x-forwarded-proto", if as_https { "https" } else { "http" });
    let request = request.body(Bytes::new()).map_err(|error| error.to_string())?;
    match server.call(site.as_str(), request).await {
        Ok(status) if status.as_u16() < 500 => Ok(()),
        Ok(status) => Err(format!("it answered {}", status.as_u16())),
        Err(error) => Err(format!("{:#}", anyhow::Error::from(error))),
    }
}

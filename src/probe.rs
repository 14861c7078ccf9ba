//! Single requests that tell whether a web server is well, or how large a file of its is.

use bytes::Bytes;
use floodway_http::client::origin::Origin;
use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::names::SiteName;
use http::header::{ACCEPT, HOST, RANGE, USER_AGENT};
use http::{Request, StatusCode, Uri, request};

/// So that a site's log shows who is asking, and a monitor that reads it counts no visitor.
pub(crate) const AGENT: &str = concat!("Floodway/", env!("CARGO_PKG_VERSION"));

/// Any response head under 500 will do. The error says what came instead.
pub(crate) async fn ask(
    server: &Origin,
    site: &SiteName,
    target: &str,
    as_https: bool,
) -> Result<(), String> {
    let request = get(if as_https { "https" } else { "http" }, site.as_str(), target);
    let request = request.body(Bytes::new()).map_err(|error| error.to_string())?;
    match server.call(site.as_str(), request).await {
        Ok(status) if status.as_u16() < 500 => Ok(()),
        Ok(status) => Err(format!("it answered {}", status.as_u16())),
        Err(error) => Err(format!("{:#}", anyhow::Error::from(error))),
    }
}

/// Asks for the byte after `length`. A server that ignores ranges is taken to have made a page, which
/// is short. `None` if it does not answer, or fails.
pub(crate) async fn is_longer(server: &Origin, url: &str, length: u64) -> Option<bool> {
    let url: Uri = url.parse().ok()?;
    let host = url.host()?;
    let request = get(url.scheme_str()?, host, url.path_and_query()?.as_str());
    let request = request.header(RANGE, format!("bytes={length}-{length}"));
    // A visitor chose the URL.
    let request = request.header("x-forwarded-for", FILL_ADDRESS.to_string());
    let status = server.call(host, request.body(Bytes::new()).ok()?).await.ok()?;
    (!status.is_server_error()).then_some(status == StatusCode::PARTIAL_CONTENT)
}

fn get(scheme: &str, host: &str, target: &str) -> request::Builder {
    Request::get(target)
        .header(HOST, host)
        .header(USER_AGENT, AGENT)
        .header(ACCEPT, "*/*")
        .header("x-forwarded-proto", scheme)
}

//! The `notify` key. A webhook's URL is its password, so no message here repeats it.

use url::Url;

use super::keys::section;
use crate::config::yaml::diagnostic::{Diagnostic, Result, choose_from};
use crate::config::yaml::field::Field;

section!(NotifyKeys at "notify": url, format);

const EXAMPLE: &str = "https://chat.example.org/hooks/abc";

const FORMATS: [(&str, WebhookFormat); 6] = [
    ("json", WebhookFormat::Json),
    ("slack", WebhookFormat::Slack),
    ("discord", WebhookFormat::Discord),
    ("teams", WebhookFormat::Teams),
    ("google-chat", WebhookFormat::GoogleChat),
    ("ntfy", WebhookFormat::Ntfy),
];

/// The webhook domains of services that cannot show Floodway's own JSON as a message.
const SERVICES: [(&str, WebhookFormat); 6] = [
    ("discord.com", WebhookFormat::Discord),
    ("discordapp.com", WebhookFormat::Discord),
    ("logic.azure.com", WebhookFormat::Teams),
    ("api.powerplatform.com", WebhookFormat::Teams),
    ("chat.googleapis.com", WebhookFormat::GoogleChat),
    ("ntfy.sh", WebhookFormat::Ntfy),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Webhook {
    /// An http or https URL with a host, and with no user name.
    pub(crate) url: Url,
    pub(crate) format: WebhookFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WebhookFormat {
    /// Floodway's own, with a field for each fact.
    Json,
    Slack,
    Discord,
    Teams,
    GoogleChat,
    Ntfy,
}

pub(crate) fn read(field: &Field, warnings: &mut Vec<Diagnostic>) -> Result<Webhook> {
    let (url, format) = if field.is_map() {
        if field.entries("url")?.iter().any(|(key, _)| key.contains('/')) {
            let fix = format!("Write `{{url: {EXAMPLE}, format: slack}}`.");
            return Err(field.diagnostic("the URL needs `url:` and a space before it", fix));
        }
        let keys = NotifyKeys::of(field)?;
        (url(&keys.url.require(EXAMPLE)?)?, keys.format.read(format)?)
    } else {
        (url(field)?, None)
    };
    if let Some((domain, name)) = needed_format(&url).filter(|_| format.is_none()) {
        let problem = format!("{domain} needs a format of its own, and none is named");
        warnings.push(
            field.diagnostic(problem, format!("Write `notify: {{url: …, format: {name}}}`.")),
        );
    }
    Ok(Webhook { url, format: format.unwrap_or(WebhookFormat::Json) })
}

fn url(field: &Field) -> Result<Url> {
    let bad = |why: &dyn std::fmt::Display| {
        field.diagnostic(
            format!("this is not a URL ({why})"),
            format!("Write one such as `{EXAMPLE}`."),
        )
    };
    let url = Url::parse(field.text("a URL", EXAMPLE)?).map_err(|why| bad(&why))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(bad(&"it is neither http nor https"));
    }
    if !url.username().is_empty() || url.password().is_some() {
        let fix = "Use a URL that has its token in the path or the query.";
        return Err(field.diagnostic("a user name or password is not sent", fix));
    }
    Ok(url)
}

fn format(field: &Field) -> Result<WebhookFormat> {
    if field.scalar().is_some_and(|text| text.contains('/')) {
        let fix = choose_from("", &FORMATS.map(|(name, _)| name));
        return Err(field.diagnostic("expected a format, but found a URL", fix));
    }
    field.keyword("a format", &FORMATS)
}

/// If the URL's service needs a format of its own, returns its domain and that format's name.
fn needed_format(url: &Url) -> Option<(&'static str, &'static str)> {
    let host = format!(".{}", url.domain()?.trim_end_matches('.'));
    let (domain, format) =
        SERVICES.into_iter().find(|(it, _)| host.ends_with(&format!(".{it}")))?;
    let (name, _) = FORMATS.into_iter().find(|(_, it)| *it == format)?;
    // At this path Discord takes Slack's format, and Floodway's own JSON is valid in that format.
    let is_compatible = format == WebhookFormat::Discord && url.path().ends_with("/slack");
    (!is_compatible).then_some((domain, name))
}

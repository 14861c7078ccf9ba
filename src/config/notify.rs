//! The `notify` key. A webhook's URL is its password, so no message here repeats it.

use url::Url;

use super::diagnostic::{Mistake, Result, choose_from};
use super::field::Field;
use super::keys;

const EXAMPLE: &str = "https://chat.example.org/hooks/abc";

const FORMATS: [(&str, Format); 6] = [
    ("json", Format::Json),
    ("slack", Format::Slack),
    ("discord", Format::Discord),
    ("teams", Format::Teams),
    ("google-chat", Format::GoogleChat),
    ("ntfy", Format::Ntfy),
];

/// Domains that serve one service's webhooks, and do not show Floodway's own JSON as a message.
const SERVICES: [(&str, Format); 6] = [
    ("discord.com", Format::Discord),
    ("discordapp.com", Format::Discord),
    ("logic.azure.com", Format::Teams),
    ("api.powerplatform.com", Format::Teams),
    ("chat.googleapis.com", Format::GoogleChat),
    ("ntfy.sh", Format::Ntfy),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Webhook {
    /// An http or https URL with a host, and with no user name.
    pub(crate) url: Url,
    pub(crate) format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    /// Floodway's own, with a field for each fact.
    Json,
    Slack,
    Discord,
    Teams,
    GoogleChat,
    Ntfy,
}

pub(super) fn read(field: &Field, warnings: &mut Vec<Mistake>) -> Result<Webhook> {
    let (url, format) = if field.is_map() {
        if field.entries("url")?.iter().any(|(key, _)| key.contains('/')) {
            let fix = format!("Write `{{url: {EXAMPLE}, format: slack}}`.");
            return Err(field.mistake("the URL needs `url:` and a space before it", fix));
        }
        let table = field.table(&keys::NOTIFY)?;
        (url(&table.require("url", EXAMPLE)?)?, table.read("format", format)?)
    } else {
        (url(field)?, None)
    };
    if let Some((domain, name)) = needed_format(&url).filter(|_| format.is_none()) {
        let problem = format!("{domain} needs a format of its own, and none is named");
        warnings
            .push(field.mistake(problem, format!("Write `notify: {{url: …, format: {name}}}`.")));
    }
    Ok(Webhook { url, format: format.unwrap_or(Format::Json) })
}

fn url(field: &Field) -> Result<Url> {
    let bad = |why: &dyn std::fmt::Display| {
        field.mistake(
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
        return Err(field.mistake("a user name or password is not sent", fix));
    }
    Ok(url)
}

fn format(field: &Field) -> Result<Format> {
    if field.scalar().is_some_and(|text| text.contains('/')) {
        let fix = choose_from("", &FORMATS.map(|(name, _)| name));
        return Err(field.mistake("expected a format, but found a URL", fix));
    }
    field.keyword("a format", &FORMATS)
}

/// The service's domain, and its format's name.
fn needed_format(url: &Url) -> Option<(&'static str, &'static str)> {
    let host = format!(".{}", url.domain()?.trim_end_matches('.'));
    let (domain, format) =
        SERVICES.into_iter().find(|(it, _)| host.ends_with(&format!(".{it}")))?;
    let (name, _) = FORMATS.into_iter().find(|(_, it)| *it == format)?;
    // There Discord takes Slack's messages, of which Floodway's own JSON is one.
    let is_compatible = format == Format::Discord && url.path().ends_with("/slack");
    (!is_compatible).then_some((domain, name))
}

//! What a notice says, and how each service wants it written.
//!
//! A reason may quote an origin's error, so each format keeps it from being read as markup or as a
//! mention.

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::divert::SiteState;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::redact::one_line;
use crate::config::WebhookFormat;

/// In characters. Even escaped, a message then stays within the smallest of the services' limits:
/// 2,000 characters at Discord, and 4,096 bytes at ntfy.
const LONGEST_REASON: usize = 500;

/// One of Discord's message flags: no previews of links.
const SUPPRESS_EMBEDS: u32 = 1 << 2;

pub(crate) struct Notice {
    /// `None` in a test notice.
    change: Option<Change>,
    time: Timestamp,
}

struct Change {
    node: NodeId,
    site: SiteName,
    subject: Subject,
    /// Given for every subject, since a program may act on it alone.
    state: SiteState,
}

/// What has changed.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    State,
    WaitingRoom { is_open: bool },
}

impl Notice {
    pub(crate) fn of_change(
        node: NodeId,
        site: SiteName,
        subject: Subject,
        state: SiteState,
    ) -> Self {
        Self { change: Some(Change { node, site, subject, state }), time: Timestamp::now() }
    }

    pub(crate) fn test() -> Self {
        Self { change: None, time: Timestamp::now() }
    }

    /// Plain text for ntfy, and JSON for the rest.
    pub(crate) fn body(&self, format: WebhookFormat) -> String {
        let body = match format {
            WebhookFormat::Json => self.fields(),
            WebhookFormat::Slack => json!({
                "text": self.message(escape_for_slack),
                "mrkdwn": false,
                "unfurl_links": false,
                "unfurl_media": false,
            }),
            WebhookFormat::Discord => json!({
                "content": self.message(escape_for_discord),
                "allowed_mentions": {"parse": []},
                "flags": SUPPRESS_EMBEDS,
            }),
            WebhookFormat::Teams => adaptive_card(&self.message(str::to_owned)),
            WebhookFormat::GoogleChat => json!({"text": self.message(quote_for_google_chat)}),
            WebhookFormat::Ntfy => return self.message(str::to_owned),
        };
        body.to_string()
    }

    fn fields(&self) -> Value {
        let change = self.change.as_ref();
        let (state, reason) = match change.map(|change| &change.state) {
            Some(SiteState::Diverted(reason)) => ("diverted", Some(reason)),
            Some(SiteState::Direct) => ("direct", None),
            None => ("test", None),
        };
        let event = match change.map(|change| (change.subject, &change.state)) {
            Some((Subject::WaitingRoom { is_open: true }, _)) => "room_opened",
            Some((Subject::WaitingRoom { is_open: false }, _)) => "room_closed",
            Some((Subject::State, SiteState::Direct)) => "released",
            _ => state,
        };
        json!({
            "text": self.summary(str::to_owned),
            "event": event,
            "site": change.map(|change| &change.site),
            "state": state,
            "reason": reason.map(|reason| &reason.name),
            "detail": reason.and_then(|reason| reason.detail.as_ref()),
            "node": change.map(|change| &change.node),
            "time": format!("{:.0}", self.time),
        })
    }

    /// All of it as one line for people. It has the time, since it may arrive minutes late.
    fn message(&self, escape: fn(&str) -> String) -> String {
        let summary = self.summary(|reason| escape(&one_line(reason, LONGEST_REASON)));
        let time = self.time.strftime("%Y-%m-%d %H:%M:%S UTC");
        match &self.change {
            Some(Change { node, .. }) => format!("{summary}. Node {node}, {time}."),
            None => format!("{summary}. {time}."),
        }
    }

    fn summary(&self, quote: impl Fn(&str) -> String) -> String {
        match &self.change {
            Some(Change { site, subject: Subject::WaitingRoom { is_open: true }, .. }) => {
                format!("The waiting room of {site} is open, since its origin is full")
            }
            Some(Change { site, subject: Subject::WaitingRoom { is_open: false }, .. }) => {
                format!("The waiting room of {site} is closed again")
            }
            Some(Change { site, state: SiteState::Diverted(reason), .. }) => {
                format!("{site} is diverted to the pool ({})", quote(&reason.to_string()))
            }
            Some(Change { site, state: SiteState::Direct, .. }) => {
                format!("{site} is direct again")
            }
            None => "This is a test notice from Floodway, and no site has changed".into(),
        }
    }
}

/// Slack's mentions and links are all between angle brackets.
fn escape_for_slack(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Markup that must start a line needs no escape, since a message is one line.
fn escape_for_discord(text: &str) -> String {
    let escape = |c| r"\*_~`|<[".contains(c).then_some('\\').into_iter().chain([c]);
    text.chars().flat_map(escape).collect()
}

/// Google Chat has no escapes. So the text is set as code, with look-alikes for what would end
/// that or make a mention, such as `<users/all>`.
fn quote_for_google_chat(text: &str) -> String {
    format!("`{}`", text.replace('`', "'").replace('<', "‹").replace('>', "›"))
}

/// What a Teams workflow takes. Unlike a `TextBlock`, a `TextRun` is not read as Markdown.
fn adaptive_card(text: &str) -> Value {
    json!({
        "type": "message",
        "attachments": [{
            "contentType": "application/vnd.microsoft.card.adaptive",
            "contentUrl": null,
            "content": {
                "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
                "type": "AdaptiveCard",
                "version": "1.2",
                "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text}]}],
            },
        }],
    })
}

#[cfg(test)]
mod tests {
    use floodway_overlay::protocol::divert::DivertReason;

    use super::*;

    const TEXTS: [(WebhookFormat, &str); 4] = [
        (WebhookFormat::Slack, "/text"),
        (WebhookFormat::Discord, "/content"),
        (WebhookFormat::Teams, "/attachments/0/content/body/0/inlines/0/text"),
        (WebhookFormat::GoogleChat, "/text"),
    ];

    fn diverted(node: &str, site: &str, detail: &str) -> Notice {
        let state = SiteState::Diverted(DivertReason::PROBE.with(detail.into()));
        let notice =
            Notice::of_change(node.parse().unwrap(), site.parse().unwrap(), Subject::State, state);
        Notice { time: "2027-03-11T05:46:18.5Z".parse().unwrap(), ..notice }
    }

    /// For Slack, Discord, Teams, Google Chat and ntfy.
    fn texts(notice: &Notice) -> Vec<String> {
        let text = |(format, place)| {
            let body: Value = serde_json::from_str(&notice.body(format)).unwrap();
            body.pointer(place).unwrap().as_str().unwrap().to_owned()
        };
        TEXTS.map(text).into_iter().chain([notice.body(WebhookFormat::Ntfy)]).collect()
    }

    #[test]
    fn a_bare_url_gets_every_field_and_the_reason_as_it_is() {
        let body = diverted("home", "a.test", "<b>\n").body(WebhookFormat::Json);
        let expected = json!({
            "text": "a.test is diverted to the pool (probe: <b>\n)", "site": "a.test",
            "state": "diverted", "reason": "probe", "detail": "<b>\n", "node": "home",
            "time": "2027-03-11T05:46:18Z", "event": "diverted",
        });
        assert_eq!(serde_json::from_str::<Value>(&body).unwrap(), expected);
    }

    #[test]
    fn markup_and_mentions_in_a_reason_stay_text() {
        let notice = diverted("home", "a.test", "<!here> <users/all> &\r\n# *a* `b` \\[c](d)");
        let reasons = [
            r"probe: &lt;!here&gt; &lt;users/all&gt; &amp; # *a* `b` \[c](d)",
            r"probe: \<!here> \<users/all> & # \*a\* \`b\` \\\[c](d)",
            r"probe: <!here> <users/all> & # *a* `b` \[c](d)",
            r"`probe: ‹!here› ‹users/all› & # *a* 'b' \[c](d)`",
            r"probe: <!here> <users/all> & # *a* `b` \[c](d)",
        ];
        let message = |reason| {
            format!(
                "a.test is diverted to the pool ({reason}). Node home, 2027-03-11 05:46:18 UTC."
            )
        };
        assert_eq!(texts(&notice), reasons.map(message));
    }

    #[test]
    fn the_longest_names_and_an_endless_reason_fit_every_service() {
        let site = vec!["s".repeat(45); 4].join(".");
        for filler in ["&", "*", "\"", "🌊"] {
            let notice = diverted(&"n".repeat(63), &site, &filler.repeat(50_000));
            let [slack, discord, _, _, ntfy] = &texts(&notice)[..] else { panic!() };
            assert!(slack.len() <= 4000 && ntfy.len() <= 4096, "{filler}");
            assert!(discord.encode_utf16().count() <= 2000, "{filler}");
            assert!(notice.body(WebhookFormat::Teams).len() <= 28_000, "{filler}");
            assert!(notice.body(WebhookFormat::GoogleChat).len() <= 32_000, "{filler}");
        }
    }
}

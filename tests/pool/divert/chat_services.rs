//! Stand-ins for the chat services. Each refuses what its documentation forbids, and also a message
//! in which the text could be read as markup or as a mention.

use serde_json::{Value, json};

use crate::kit::{ReceivedRequest, Reply};

pub(super) struct Service {
    pub(super) format: &'static str,
    pub(super) success: u16,
    /// The text that people would see, or why the message is refused.
    pub(super) read: fn(&ReceivedRequest) -> Result<String, &'static str>,
}

pub(super) const SERVICES: [Service; 5] = [
    Service { format: "slack", success: 200, read: slack },
    Service { format: "discord", success: 204, read: discord },
    Service { format: "teams", success: 202, read: teams },
    Service { format: "google-chat", success: 200, read: google_chat },
    Service { format: "ntfy", success: 200, read: ntfy },
];

impl Service {
    pub(super) fn answer(&self, post: &ReceivedRequest) -> Reply {
        match (self.read)(post) {
            Ok(_) => Reply::status(self.success),
            Err(why) => Reply::status(400).then(why),
        }
    }
}

fn slack(post: &ReceivedRequest) -> Result<String, &'static str> {
    let message = json_in(post)?;
    let text = text_in(&message["text"], 40_000)?;
    require(message["mrkdwn"] == false && !text.contains(['<', '>']), "markup")?;
    Ok(text)
}

fn discord(post: &ReceivedRequest) -> Result<String, &'static str> {
    let message = json_in(post)?;
    let text = text_in(&message["content"], 2000)?;
    require(message["allowed_mentions"] == json!({"parse": []}), "mentions")?;
    Ok(text)
}

fn teams(post: &ReceivedRequest) -> Result<String, &'static str> {
    let message = json_in(post)?;
    let attachment = &message["attachments"][0];
    require(post.body.len() <= 28_000 && message["type"] == "message", "no message")?;
    require(attachment["contentType"] == "application/vnd.microsoft.card.adaptive", "no card")?;
    let (card, block) = (&attachment["content"], &attachment["content"]["body"][0]);
    require(card["type"] == "AdaptiveCard" && card["version"].as_str() >= Some("1.2"), "no card")?;
    require(
        block["type"] == "RichTextBlock" && block["inlines"][0]["type"] == "TextRun",
        "markup",
    )?;
    text_in(&block["inlines"][0]["text"], usize::MAX)
}

fn google_chat(post: &ReceivedRequest) -> Result<String, &'static str> {
    let message = json_in(post)?;
    let is_known = |field: &String| ["text", "cardsV2", "thread"].contains(&field.as_str());
    require(message.as_object().is_some_and(|it| it.keys().all(is_known)), "unknown name")?;
    let text = text_in(&message["text"], usize::MAX)?;
    require(post.body.len() <= 32_000 && !text.contains('<'), "too long, or mentions")?;
    Ok(text)
}

/// ntfy shows any body as it is, even JSON.
fn ntfy(post: &ReceivedRequest) -> Result<String, &'static str> {
    require(post.body.len() <= 4096 && !post.body.starts_with(b"{"), "not plain text")?;
    String::from_utf8(post.body.clone()).map_err(|_| "not UTF-8")
}

fn json_in(post: &ReceivedRequest) -> Result<Value, &'static str> {
    let is_json = post.header("Content-Type").is_some_and(|it| it.starts_with("application/json"));
    require(post.method() == "POST" && is_json, "not a POST of JSON")?;
    serde_json::from_slice(&post.body).map_err(|_| "not JSON")
}

fn text_in(field: &Value, longest: usize) -> Result<String, &'static str> {
    let text = field.as_str().filter(|text| !text.is_empty()).ok_or("empty message")?;
    require(text.chars().count() <= longest, "too long")?;
    Ok(text.into())
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(otherwise)
}

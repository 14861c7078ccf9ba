//! The `notify` key, and what messages show of it.

use super::{Folder, plus};
use crate::config::WebhookFormat;

#[test]
fn a_url_stands_alone_or_with_its_format() {
    let folder = Folder::new();
    let url = "https://chat.test/v1/messages?key=a-b&token=c%3D";
    for (value, format) in [
        (url.to_owned(), WebhookFormat::Json),
        (format!("{{url: {url}}}"), WebhookFormat::Json),
        (format!("{{url: {url}, format: google-chat}}"), WebhookFormat::GoogleChat),
        (format!("\n  Format: Discord\n  URL: '{url}'"), WebhookFormat::Discord),
    ] {
        let webhook = folder.load(plus(&format!("notify: {value}"))).notify.clone().unwrap();
        assert_eq!((webhook.url.as_str(), webhook.format), (url, format));
    }
    let bare = folder.load(plus(&format!("notify: {url}")));
    let differences =
        |name| bare.differences(&plus(&format!("notify: {{url: {url}, format: {name}}}")));
    assert_eq!(["json", "slack"].map(differences), [Some(vec![]), Some(vec!["notify".into()])]);
}

#[test]
fn a_bare_url_of_a_service_that_needs_a_format_gets_a_warning() {
    let folder = Folder::new();
    for (value, format) in [
        ("https://discord.com/api/webhooks/1/hush", Some("discord")),
        ("https://PTB.discord.com./api/webhooks/1/hush", Some("discord")),
        ("https://prod-1.westus.logic.azure.com:443/workflows/1?sig=hush", Some("teams")),
        ("https://a.1.environment.api.powerplatform.com/1?sig=hush", Some("teams")),
        ("{url: 'https://chat.googleapis.com/v1/spaces/1?token=hush'}", Some("google-chat")),
        ("https://ntfy.sh/hush", Some("ntfy")),
        ("{url: https://ntfy.sh/hush, format: json}", None),
        ("https://discord.com/api/webhooks/1/hush/slack", None),
        ("https://hooks.slack.com/services/hush", None),
        ("https://mydiscord.com/hush", None),
    ] {
        let warnings = folder.load(plus(&format!("notify: {value}"))).warnings;
        let warning = warnings.iter().map(ToString::to_string).find(|it| it.contains("notify"));
        let advised =
            warning.as_ref().and_then(|it| it.rsplit("format: ").next()?.split('}').next());
        assert_eq!(advised, format, "{value}");
        assert!(!warning.unwrap_or_default().contains("hush"), "{value}");
    }
}

#[test]
fn no_mistake_shows_the_token() {
    let folder = Folder::new();
    for (line, said) in [
        ("notify: {url: https://a.test/hush, format: discrod}", "Did you mean `discord`?"),
        ("notify: {url: https://a.test/hush, format: slack", "not valid YAML"),
        ("notify: {https://a.test/hush, format: slack}", "needs `url:`"),
        ("notify: {url:https://a.test/hush}", "needs `url:`"),
        ("notify: {url: https://a.test, format: https://a.test/hush}", "Choose from: json, slack"),
        ("notify: [https://a.test/hush, https://b.test/hush]", "found a list"),
        ("notify: a.test/hush", "not a URL"),
        ("notify: https://me:hush@a.test", "in the path or the query"),
        ("notify:\n  uri: \"https://a.test/?hush\"", "Did you mean `url`?"),
        ("notfy: https://a.test/hush", "Did you mean `notify`?"),
        ("notify: {format: ntfy}", "`url` is missing"),
    ] {
        let message = folder.error(plus(line));
        assert!(message.contains(said) && !message.contains("hush"), "{message}");
    }
    let message = folder.error(plus("notify: {url: https://a.test/hush, format: irc}"));
    let excerpt = "\
    11 | notify: {url: *******************, format: irc}
       |                                    ^";
    assert!(message.contains(excerpt), "{message}");
}

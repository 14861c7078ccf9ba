//! `floodway notify`: sends one test notice from this machine, and shows the webhook's answer.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Result, anyhow, bail};

use super::UsageError;
use crate::config::{Config, FilesToLoad, WebhookFormat};
use crate::node::notify::notice::Notice;
use crate::node::notify::webhook;
use crate::node::notify::webhook::{Answer, Reading};
use crate::process::on_threads;

pub(crate) fn run(path: &Path) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let Some(webhook) = &config.notify else {
        let fix = "add `notify: {url: URL, format: slack}`, or another format";
        return Err(UsageError(format!("{} names no webhook; {fix}", path.display())).into());
    };
    let host = webhook::authority(&webhook.url);
    let answer = on_threads(None, webhook::post(webhook, &Notice::test(), Reading::Whole))?;
    let answer =
        answer.map_err(|error| anyhow!("cannot send a test notice to {host}: {error:#}"))?;
    if !answer.status.is_success() {
        bail!("{host} did not take the test notice: it answered {answer}\n  {}", advice(&answer));
    }
    let mut out = io::stdout().lock();
    writeln!(out, "{host} took the test notice: it answered {answer}")?;
    let next = match webhook.format {
        WebhookFormat::Teams => {
            "A workflow runs after it answers. If no message comes, see its run history."
        }
        _ => "See that the message has come. Nodes send their own, so each must reach this host.",
    };
    Ok(writeln!(out, "{next}")?)
}

fn advice(answer: &Answer) -> String {
    match (answer.status.as_u16(), answer.retry_after) {
        (300..=399, _) => {
            "Redirects are not followed. Write the URL that this one leads to.".into()
        }
        (401 | 403, _) => "See that the URL has its whole token, and that it may post.".into(),
        (404 | 405 | 410, _) => "Copy the webhook's URL from the service again.".into(),
        (_, Some(pause)) if answer.is_retryable() => {
            format!("Try again in {:.0} s.", pause.as_secs_f64().ceil())
        }
        _ if answer.is_retryable() => "Try again later.".into(),
        _ => "See that `notify.format` names this service, and that the URL is whole.".into(),
    }
}

//! The waiting page, and the page that follows it for a visitor whose form was not sent.

use std::fmt::Write;
use std::sync::LazyLock;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_overlay::waiting_room::Wait;
use http::header::RETRY_AFTER;
use http::{Response, StatusCode};

use super::{Pages, Placeholder, Template, built_in, html};

const FOR_PAGE: &str = "The site has very many visitors just now. Keep this page open, and it will let you in by itself.";
const FOR_FORM: &str = "The site has very many visitors just now, so your form has not been sent. Keep this page open, and it will tell you when to send it again.";
const YOUR_TURN: &str =
    "Your form has not been sent yet. Go back to it with the Back button, and send it again.";

static WAITING: LazyLock<Template> = LazyLock::new(|| {
    built_in(
        "Number {{position}} in line",
        "<h1>You are in line</h1><p>Your place <b>{{position}}</b><p>Estimated wait <b>{{wait}}</b>\
         <p>{{message}}<p><small>Reloading does not change your place. It is kept in a cookie, so \
         cookies must be allowed.</small>",
    )
});

static ADMITTED: LazyLock<Template> = LazyLock::new(|| {
    built_in(
        "It is your turn",
        "<h1>It is your turn</h1><p>{{message}}<noscript><style>button{display:none}</style></noscript>\
         <p><button autofocus onclick=\"history.back()\">Back to the form</button>",
    )
});

/// What the visitor waits to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Page,
    Form,
}

pub(crate) fn page(pages: &Pages, purpose: Purpose, wait: &Wait) -> Response<Body> {
    let (own, cause, message) = match purpose {
        Purpose::Page => (pages.waiting.as_ref(), "line", FOR_PAGE),
        Purpose::Form => (own_page_for_forms(pages), "form", FOR_FORM),
    };
    let page = render(own.unwrap_or(&WAITING), wait.position, wait.estimate, cause, message);
    let mut response = html(StatusCode::SERVICE_UNAVAILABLE, page);
    response.headers_mut().insert(RETRY_AFTER, wait.retry_after.into());
    response
}

pub(crate) fn your_turn(pages: &Pages) -> Response<Body> {
    // Only `cause` lets a page stop saying that the visitor is in line.
    let own = pages.waiting.as_ref().filter(|page| page.has(Placeholder::Cause));
    let template = own.unwrap_or(&ADMITTED);
    html(StatusCode::OK, render(template, 0, Some(Duration::ZERO), "turn", YOUR_TURN))
}

/// A page that cannot say that a form was not sent would mislead that visitor.
fn own_page_for_forms(pages: &Pages) -> Option<&Template> {
    pages.waiting.as_ref().filter(|it| it.has(Placeholder::Cause) || it.has(Placeholder::Message))
}

fn render(
    template: &Template,
    position: u32,
    estimate: Option<Duration>,
    cause: &str,
    message: &str,
) -> String {
    let minutes = estimate.map(minutes);
    template.render(|placeholder, page| {
        let _ = match (placeholder, minutes) {
            (Placeholder::Position, _) => page.write_str(itoa::Buffer::new().format(position)),
            (Placeholder::Minutes, Some(minutes)) => write!(page, "{}", minutes.max(1)),
            (Placeholder::Minutes, None) => page.write_str("?"),
            (Placeholder::Wait, None) => page.write_str("not known yet"),
            (Placeholder::Wait, Some(0)) => page.write_str("less than a minute"),
            (Placeholder::Wait, Some(1)) => page.write_str("about a minute"),
            (Placeholder::Wait, Some(minutes @ ..120)) => write!(page, "about {minutes} minutes"),
            (Placeholder::Wait, Some(minutes)) => {
                write!(page, "about {} hours", minutes.div_ceil(60))
            }
            (Placeholder::Cause, _) => page.write_str(cause),
            (Placeholder::Message | Placeholder::Status, _) => page.write_str(message),
        };
    })
}

/// Zero for well under a minute. A long wait is rounded up to five minutes, since it is no more
/// exact than that.
fn minutes(wait: Duration) -> u64 {
    match wait.as_secs().saturating_add(15) / 60 {
        minutes @ ..=15 => minutes,
        minutes => minutes.next_multiple_of(5),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_no_more_exact_than_its_estimate() {
        let template = Template::parse("{{minutes}}, {{wait}}", &Placeholder::ALL).unwrap();
        for (seconds, wanted) in [
            (None, "?, not known yet"),
            (Some(44), "1, less than a minute"),
            (Some(45), "1, about a minute"),
            (Some(400), "6, about 6 minutes"),
            (Some(1000), "20, about 20 minutes"),
            (Some(9000), "150, about 3 hours"),
        ] {
            assert_eq!(render(&template, 1, seconds.map(Duration::from_secs), "", ""), wanted);
        }
    }

    #[test]
    fn the_built_in_pages_fit_in_one_packet() {
        for template in [&WAITING, &ADMITTED] {
            assert!(render(template, 1_000_000, None, "form", FOR_FORM).len() < 1000);
        }
    }
}

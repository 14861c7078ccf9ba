//! What a visitor gets for a refusal: a page that tries again where that is safe, or JSON for a script.

use std::sync::LazyLock;

use floodway_http::body::Body;
use floodway_http::policy::{fields, navigation};
use floodway_http::refusal::Refusal;
use http::header::{CONTENT_TYPE, REFRESH, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, Response};
use rand::random_range;

use super::{Pages, Placeholder, Template, built_in, refresh};

/// The seconds until a page tries again. They differ, so that a crowd does not return at once.
const RETRY_SECONDS: std::ops::RangeInclusive<u64> = 5..=15;

static ERROR: LazyLock<Template> = LazyLock::new(|| {
    built_in(
        "{{status}}",
        "<h1>This page cannot be shown</h1><p>{{message}}<p><small>{{status}}</small>",
    )
});

/// Replaces the plain body of a refusal's `response`.
pub(crate) fn present(
    refusal: Refusal,
    pages: &Pages,
    method: &Method,
    target: &str,
    request: &HeaderMap,
    response: &mut Response<Body>,
) {
    let (status, is_page) = (response.status(), navigation::is_page(request));
    if !is_page && navigation::accepts_json(request) {
        let retry_after =
            response.headers().get(RETRY_AFTER).and_then(|it| fields::number(it.as_bytes()));
        let json = serde_json::json!({
            "status": status.as_u16(),
            "error": refusal.as_str(),
            "message": refusal.message(),
            "retry_after": retry_after,
        });
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        *response.body_mut() = Body::Whole(json.to_string().into());
        return;
    }
    let is_passing = matches!(status.as_u16(), 502..=504);
    let advice = match (is_page && is_passing, method.is_safe(), refusal) {
        (false, ..) => "",
        (true, true, _) => {
            response.headers_mut().insert(REFRESH, refresh(random_range(RETRY_SECONDS), target));
            " This page will try again by itself."
        }
        (true, false, Refusal::Busy) => {
            " Your form has not been sent. Go back to it, and send it again."
        }
        (true, false, _) => " Your form may have arrived. Check that before you send it again.",
    };
    let template = pages.error.as_ref().filter(|_| is_passing).unwrap_or(&ERROR);
    let page = template.render(|placeholder, page| match placeholder {
        Placeholder::Cause => page.push_str(refusal.as_str()),
        Placeholder::Message => page.extend([refusal.message(), advice]),
        _ => page.push_str(&status.to_string()),
    });
    *response.body_mut() = Body::Whole(page.into());
}

//! The waiting room as a visitor meets it: its page, the pass that follows, and the staff link.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::{fields, navigation};
use floodway_http::refusal::Refusal;
use floodway_http::response::response;
use floodway_overlay::scheduler::Priority;
use floodway_overlay::waiting_room::{TICKET_GRACE, Token};
use http::header::{CACHE_CONTROL, LOCATION, REFERRER_POLICY, REFRESH, SET_COOKIE};
use http::{HeaderValue, StatusCode};

use crate::message::{CacheStatus, Caller, Reply, RequestContext, Standing, cookie};
use crate::pages;
use crate::pages::waiting::{self, Purpose};
use crate::settings::STAFF_PATH;
use crate::site::wall_time;

/// Where a visitor waits whose form was not sent. To renew the form's own URL would ask for it by GET.
const FORM_PATH: &str = "/.floodway/waiting-room";
/// A pass is signed again once this fraction of its time has gone.
const RENEWAL_DIVISOR: u32 = 10;

pub(super) fn is_own_path(request: &RequestContext) -> bool {
    matches!(request.target.path(), STAFF_PATH | FORM_PATH)
}

/// Answers the paths that are Floodway's own.
pub(super) fn answer_own_path(request: &RequestContext) -> Option<Reply> {
    match request.target.path() {
        STAFF_PATH if request.caller.visitor().is_some() => Some(make_staff(request)),
        FORM_PATH if request.caller.visitor().is_some() => Some(wait_to_send_form(request)),
        _ => None,
    }
}

/// Sends a visitor who got no turn to the waiting room, and gives a pass to one who got through.
pub(super) fn finish(request: &RequestContext, mut reply: Reply) -> Reply {
    let (status, site) = (reply.cache_status, &request.host.site);
    if !matches!(status, CacheStatus::Refused(_) | CacheStatus::Passed(_) | CacheStatus::Filled(_))
    {
        return reply;
    }
    let standing = request.standing();
    let may_wait = standing.priority.may_wait_in_room();
    // Without this, `Busy` is more likely an origin that is down for maintenance than a crowd.
    let is_crowded = || {
        standing.token.is_some()
            || site.limiter.is_saturated()
            || site.room.with(|room, _| room.is_open())
    };
    match (status, request.caller) {
        // This request had joined the fill of one that may wait.
        (CacheStatus::Refused(Refusal::WaitingRoom), _) if !may_wait => Refusal::Busy.into(),
        (_, Caller::Node(_) | Caller::Own) => reply,
        (CacheStatus::Refused(Refusal::WaitingRoom), _) => wait(request),
        (CacheStatus::Refused(Refusal::Busy), _) if may_wait && is_crowded() => wait(request),
        (CacheStatus::Refused(_), _) => reply,
        _ => {
            if earns_pass(request, standing, &reply) {
                give_pass(request, &mut reply);
            }
            reply
        }
    }
}

fn earns_pass(request: &RequestContext, standing: Standing, reply: &Reply) -> bool {
    let site = &request.host.site;
    let Some(session) = site.settings.waiting_room else { return false };
    let has_session = || {
        matches!(request.anonymity, Anonymity::Personal(_))
            || site.settings.cache.sets_personal_cookie(reply.response.headers())
    };
    // A fill may have been let through for being popular, and so proves no turn.
    let is_own_page = matches!(reply.cache_status, CacheStatus::Passed(_));
    match (standing.priority, standing.token) {
        (Priority::Pass(_), Some(Token::Pass { until, .. })) => {
            let left = Duration::from_secs(until).saturating_sub(wall_time());
            left < session - session / RENEWAL_DIVISOR
        }
        _ if reply.is_failure() || standing.must_wait => false,
        // In the second case, the response that had their pass did not reach this visitor.
        (Priority::Called(_) | Priority::Pass(_), Some(_)) => true,
        (Priority::Newcomer(_), _) => {
            is_own_page && (has_session() || site.room.with(|room, _| room.is_open()))
        }
        _ => false,
    }
}

fn give_pass(request: &RequestContext, reply: &mut Reply) {
    let site = &request.host.site;
    let id = match (request.standing().priority, request.standing().token) {
        (Priority::Pass(id), _) => id,
        (_, Some(Token::Ticket(ticket))) => {
            site.room.with(|room, now| room.count_admission(now, Some(ticket)));
            site.metrics.admissions.inc();
            ticket.id
        }
        _ => {
            site.room.with(|room, now| room.count_admission(now, None));
            rand::random()
        }
    };
    if let Some(session) = site.settings.waiting_room {
        let until = (wall_time() + session).as_secs() + 1;
        set_token(request, Token::Pass { id, until }, session, reply);
    }
}

fn set_token(request: &RequestContext, token: Token, lifetime: Duration, reply: &mut Reply) {
    let text = request.host.site.token_keys.sign(token);
    let field = cookie::set(&text, request.url.scheme(), lifetime);
    let headers = reply.response.headers_mut();
    headers.append(SET_COOKIE, field);
    // A cache on the visitor's side could otherwise give the cookie to all behind it.
    if !["private", "no-store"].iter().any(|it| fields::lists(headers, CACHE_CONTROL, it)) {
        headers.append(CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}

fn wait(request: &RequestContext) -> Reply {
    let (site, token) = (&request.host.site, request.standing().token);
    let wait = site.room.with(|room, now| match token {
        Some(Token::Ticket(ticket)) => room.renew(now, ticket),
        _ => room.join(now, now - request.arrived.elapsed(), rand::random()),
    });
    let is_form = !request.method.is_safe();
    let purpose =
        if is_form || request.target.path() == FORM_PATH { Purpose::Form } else { Purpose::Page };
    let mut response = waiting::page(&site.settings.pages, purpose, &wait);
    let refresh = match is_form {
        // After at most a second, a browser replaces this page in its history. So Back leads to
        // the form.
        true => pages::refresh(1, FORM_PATH),
        false => pages::refresh(wait.retry_after, request.target.as_str()),
    };
    response.headers_mut().insert(REFRESH, refresh);
    let mut reply = Reply::new(response, CacheStatus::Waiting);
    set_token(request, Token::Ticket(wait.ticket), 2 * TICKET_GRACE, &mut reply);
    reply
}

/// The visitor gets a pass here, since it takes them a moment to send the form again.
fn wait_to_send_form(request: &RequestContext) -> Reply {
    let standing = request.standing();
    if !navigation::is_page(&request.headers) || !request.method.is_safe() {
        return Refusal::NotInRelease.into();
    }
    if standing.must_wait {
        return wait(request);
    }
    let mut reply =
        Reply::new(waiting::your_turn(&request.host.site.settings.pages), CacheStatus::Admitted);
    if let Some(Token::Ticket(_)) = standing.token {
        give_pass(request, &mut reply);
        request.host.site.room.with(|room, _| room.count_return_to_form());
    }
    reply
}

fn make_staff(request: &RequestContext) -> Reply {
    let text = request.target.query().unwrap_or_default();
    // Chat programs and mail filters add parameters to a link.
    let text = fields::cut(text.as_bytes(), b'&').0;
    let Some(token @ Token::Staff { until }) = request.host.site.verify_token(text) else {
        return Refusal::BadStaffLink.into();
    };
    let headers = [(LOCATION, "/"), (CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer")];
    let headers = headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value)));
    let redirect = response(StatusCode::SEE_OTHER, headers.collect(), Body::empty());
    let mut reply = Reply::new(redirect, CacheStatus::Admitted);
    set_token(request, token, Duration::from_secs(until).saturating_sub(wall_time()), &mut reply);
    reply
}

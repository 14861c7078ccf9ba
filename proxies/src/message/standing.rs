//! Who a request is from, as far as that decides its turn at the origin. A hit never works this out.

use std::hash::BuildHasher;
use std::net::IpAddr;

use floodway_http::policy::privacy::{Anonymity, FILL_ADDRESS};
use floodway_http::policy::rules::RulePriority;
use floodway_http::policy::{fields, navigation};
use floodway_overlay::protocol::admission::Subscriber;
use floodway_overlay::scheduler::{Priority, Rank};
use floodway_overlay::waiting_room::Token;

use super::{Caller, RequestContext, node_fields};

#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub priority: Priority,
    /// The visitor's cookie, if it is valid.
    pub token: Option<Token>,
    /// Others are ahead in line, so only a copy may answer this request.
    pub must_wait: bool,
}

impl Standing {
    pub(super) fn of(request: &RequestContext) -> Self {
        let priority = match request.caller {
            Caller::Visitor(address) => return Self::of_visitor(request, address),
            _ if request.refresh.is_some() => Priority::Staff,
            Caller::Own => Priority::Idle,
            Caller::Node(_) => node_fields::read_priority(&request.headers).unwrap_or_else(|| {
                // An older node names no priority.
                let named = request.headers.get(fields::X_FORWARDED_FOR);
                let address = named.and_then(|value| value.to_str().ok()?.parse().ok());
                other(request, address.unwrap_or(FILL_ADDRESS.into()))
            }),
        };
        Self { priority, token: None, must_wait: false }
    }

    fn of_visitor(request: &RequestContext, address: IpAddr) -> Self {
        let site = &request.host.site;
        let token = request.cookie.as_ref().and_then(|text| site.verify_token(text));
        let may_wait = || {
            site.settings.waiting_room.is_some()
                && navigation::may_wait(&request.method, &request.headers, request.url.host())
        };
        let newcomer = Priority::Newcomer(Subscriber::of(address));
        let ruled = site.settings.cache.priority(&request.url);
        let (priority, must_wait) = match token {
            _ if site.settings.staff_from.iter().any(|it| it.contains(&address)) => {
                (Priority::Staff, false)
            }
            Some(Token::Staff { .. }) => (Priority::Staff, false),
            Some(Token::Pass { id, .. }) => (Priority::Pass(id), false),
            Some(Token::Ticket(ticket))
                if site.room.with(|room, now| room.was_admitted(now, ticket)) =>
            {
                (Priority::Pass(ticket.id), false)
            }
            // It has the rank of a pass, but earns none.
            _ if ruled == Some(RulePriority::High) => {
                let id = foldhash::fast::FixedState::default()
                    .hash_one(Subscriber::of(address).address());
                return Self { priority: Priority::Pass(id), token: None, must_wait: false };
            }
            _ if !may_wait() => (other(request, address), false),
            Some(Token::Ticket(ticket))
                if site.room.with(|room, now| room.is_called(now, ticket)) =>
            {
                (Priority::Called(ticket.arrived), false)
            }
            Some(Token::Ticket(_)) => (newcomer, true),
            None => (newcomer, site.room.with(|room, _| room.has_line())),
        };
        let is_low =
            ruled == Some(RulePriority::Low) && priority.rank() == Rank::Other && !must_wait;
        Self {
            priority: if is_low { Priority::Low(Subscriber::of(address)) } else { priority },
            token,
            must_wait,
        }
    }
}

fn other(request: &RequestContext, address: IpAddr) -> Priority {
    if request.method.is_safe() && !matches!(request.anonymity, Anonymity::Personal(_)) {
        Priority::Anonymous(Subscriber::of(address))
    } else {
        Priority::Personal(Subscriber::of(address))
    }
}

//! Asks the site on behalf of the whole group, for a visitor of this peer.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::{conditional, fields, sharing};
use http::header::{COOKIE, DATE, IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderMap, Response, StatusCode};
use tokio::time::{Instant, sleep, timeout};

use super::download::Download;
use super::outcome::{Outcome, SharedResponse};
use super::request::RequestContext;
use super::{Peer, from_peers};
use crate::cache::cipher::{RequestKeys, new_id};
use crate::cache::head::Head;
use crate::directory::{Offer, Report, ResponseMeta};

/// The time that the site has to send a response's head.
const HEAD_TIMEOUT: Duration = Duration::from_mins(2);
/// The same after the visitor has left. Then a peer whose visitor still waits takes over.
const HEAD_TIMEOUT_WITHOUT_VISITOR: Duration = Duration::from_secs(5);

pub(super) struct SiteFetch<'a> {
    pub peer: &'a Arc<Peer>,
    pub context: &'a RequestContext,
    pub keys: RequestKeys,
}

impl SiteFetch<'_> {
    /// Every result is reported to the group.
    pub(super) async fn run(&self, expired: Option<Offer>, visitor_left: impl Future) -> Outcome {
        let expired = expired.and_then(|it| Some((Head::open(&self.keys, &it.meta)?, it)));
        let expired = match expired {
            // Replacing the other variant would make its own visitors lose its validators.
            Some((head, _)) if !head.suits(&self.context.fields) => {
                return self.end(Report::Declined, Outcome::Varies(head));
            }
            expired => expired,
        };
        let asked = tokio::select! {
            asked = self.ask(expired.as_ref().map(|(head, _)| head)) => asked,
            () = async { (visitor_left.await, sleep(HEAD_TIMEOUT_WITHOUT_VISITOR).await).1 } => {
                return self.end(Report::Declined, Outcome::TryAgain);
            }
        };
        match asked {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.end(Report::Declined, Outcome::Bypass("local"))
            }
            Err(error) => self.end(
                Report::Failed,
                Outcome::Unshared(self.context.to.unreachable(&error), "unreachable"),
            ),
            // The group's copy stays as it is.
            Ok((response, _)) if sharing::is_failure(response.status()) => {
                self.end_unshared(Report::Failed, response, BypassReason::Status)
            }
            Ok((response, response_time)) if response.status() == StatusCode::NOT_MODIFIED => {
                match expired {
                    Some(expired) => self.renew(expired, response.headers(), response_time).await,
                    None => self.end_unshared(Report::Declined, response, BypassReason::Status),
                }
            }
            Ok((response, response_time)) => {
                self.share(response, response_time, expired.as_ref().map(|(head, _)| head))
            }
        }
    }

    async fn ask(&self, expired: Option<&Head>) -> io::Result<(Response<Body>, ResponseTime)> {
        let Self { peer, context, .. } = self;
        let mut request = context.shared_request();
        match expired {
            Some(head) if head.status.is_success() => {
                conditional::add_validators(request.headers_mut(), &head.fields)
            }
            // The group has no copy. If the visitor has one, its validators can save the download.
            None if context.anonymity == Anonymity::Anonymous => {
                let own = context
                    .fields
                    .iter()
                    .filter(|(name, _)| [IF_NONE_MATCH, IF_MODIFIED_SINCE].contains(name));
                request
                    .headers_mut()
                    .extend(own.map(|(name, value)| (name.clone(), value.clone())));
            }
            _ => {}
        }
        let (to, began) = (context.shared_destination(peer), Instant::now());
        let mut response = timeout(HEAD_TIMEOUT, peer.sites.send(&to, request)).await??;
        let response_time = peer.sites.response_time(&to, response.headers(), began);
        // RFC 9110 §6.6.1.
        response
            .headers_mut()
            .entry(DATE)
            .or_insert_with(|| fields::value(httpdate::fmt_http_date(response_time.at)));
        Ok((response, response_time))
    }

    async fn renew(
        &self,
        (stored, expired): (Head, Offer),
        fields: &HeaderMap,
        response_time: ResponseTime,
    ) -> Outcome {
        let Offer { meta: ResponseMeta { body, length, hashes, .. }, holders } = expired;
        let meta = match self.evaluate(
            stored.status,
            &conditional::updated(&stored.fields, fields),
            response_time,
            Some(&stored),
        ) {
            Ok((_, meta)) => ResponseMeta { body, length, hashes, ..meta },
            Err(reason) => return self.end(Report::Unshareable, Outcome::Bypass(reason.as_str())),
        };
        self.peer
            .group
            .report(self.keys.lookup, Report::Fetched { meta: meta.clone(), is_held: false });
        from_peers::run(
            self.peer,
            self.context,
            self.keys,
            Offer { meta, holders },
            "fwd=stale; fwd-status=304",
        )
        .await
    }

    fn share(
        &self,
        response: Response<Body>,
        response_time: ResponseTime,
        before: Option<&Head>,
    ) -> Outcome {
        let &Self { peer, keys, .. } = self;
        let (head, meta) =
            match self.evaluate(response.status(), response.headers(), response_time, before) {
                Ok(evaluated) => evaluated,
                Err(reason) => return self.end_unshared(Report::Unshareable, response, reason),
            };
        // Another peer may have room.
        let Some((chunks, _)) = peer.cache.insert(keys.lookup, &meta) else {
            return self.end_unshared(Report::Declined, response, BypassReason::TooLarge);
        };
        let download =
            Download { peer: peer.clone(), keys, meta: meta.clone(), chunks: chunks.clone() };
        peer.group.report(keys.lookup, Report::Fetched { meta: meta.clone(), is_held: true });
        tokio::spawn(download.run(response.into_body()));
        Outcome::Shared(SharedResponse { head, meta, chunks }, "fwd=uri-miss; stored")
    }

    fn evaluate(
        &self,
        status: StatusCode,
        fields: &HeaderMap,
        response_time: ResponseTime,
        before: Option<&Head>,
    ) -> Result<(Head, ResponseMeta), BypassReason> {
        let asked = (&self.context.url, &self.context.fields);
        let (mut head, expiries) =
            Head::evaluate((status, fields), asked, response_time, &self.peer.policy)?;
        head.generation = before.map_or(head.generation, |before| before.generation);
        let meta = ResponseMeta {
            delay: response_time.delay,
            ..head.meta(&self.keys, new_id(), expiries)
        };
        Ok((head, meta))
    }

    /// Ends a fetch whose response is not shared. The visitor gets that response, unless the site
    /// might have answered differently with the visitor's cookies.
    fn end_unshared(
        &self,
        report: Report,
        response: Response<Body>,
        reason: BypassReason,
    ) -> Outcome {
        let suits_visitor = self.context.anonymity == Anonymity::Anonymous
            && !(reason.may_be_caused_by_fill() && self.context.fields.contains_key(COOKIE));
        self.end(
            report,
            if suits_visitor {
                Outcome::Unshared(response, reason.as_str())
            } else {
                Outcome::Bypass(reason.as_str())
            },
        )
    }

    fn end(&self, report: Report, outcome: Outcome) -> Outcome {
        if report == Report::Unshareable {
            self.peer.cache.forget(self.keys.lookup);
        }
        self.peer.group.report(self.keys.lookup, report);
        outcome
    }
}

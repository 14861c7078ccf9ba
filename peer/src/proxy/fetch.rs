//! Asks the site on behalf of the whole group, for a visitor of this peer.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::freshness::Arrival;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::{conditional, fields, sharing};
use http::header::{COOKIE, DATE, IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderMap, Response, StatusCode};
use tokio::time::{Instant, sleep, timeout};

use super::cipher::{Secret, new_id};
use super::download::Download;
use super::head::Head;
use super::share::{Copy, Outcome};
use super::visit::Visit;
use super::{Peer, take};
use crate::directory::{Card, Offering, Word};

/// For a response's head.
const PATIENCE: Duration = Duration::from_mins(2);
/// The same once the visitor has left. Then a peer whose visitor still waits takes over.
const PATIENCE_FOR_OTHERS: Duration = Duration::from_secs(5);

pub(super) struct Fetch<'a> {
    pub peer: &'a Arc<Peer>,
    pub visit: &'a Visit,
    pub secret: Secret,
}

impl Fetch<'_> {
    /// However it ends, the group is told.
    pub(super) async fn run(
        &self,
        expired: Option<Offering>,
        visitor_left: impl Future,
    ) -> Outcome {
        let expired = expired.and_then(|it| Some((Head::open(&self.secret, &it.card)?, it)));
        let expired = match expired {
            // To replace it would cost its own visitors their validators.
            Some((head, _)) if !head.suits(&self.visit.fields) => {
                return self.end(Word::Passes, Outcome::Varies(head));
            }
            expired => expired,
        };
        let asked = tokio::select! {
            asked = self.ask(expired.as_ref().map(|(head, _)| head)) => asked,
            () = async { (visitor_left.await, sleep(PATIENCE_FOR_OTHERS).await).1 } => {
                return self.end(Word::Passes, Outcome::TryAgain);
            }
        };
        match asked {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.end(Word::Passes, Outcome::Alone("local"))
            }
            Err(error) => self
                .end(Word::Failed, Outcome::Own(self.visit.to.unreachable(&error), "unreachable")),
            // What the group has stays as it is.
            Ok((response, _)) if sharing::is_failure(response.status()) => {
                self.keep_to_itself(Word::Failed, response, BypassReason::Status)
            }
            Ok((response, arrival)) if response.status() == StatusCode::NOT_MODIFIED => {
                match expired {
                    Some(expired) => self.renew(expired, response.headers(), arrival).await,
                    None => self.keep_to_itself(Word::Passes, response, BypassReason::Status),
                }
            }
            Ok((response, arrival)) => {
                self.share(response, arrival, expired.as_ref().map(|(head, _)| head))
            }
        }
    }

    async fn ask(&self, expired: Option<&Head>) -> io::Result<(Response<Body>, Arrival)> {
        let Self { peer, visit, .. } = self;
        let mut request = visit.shared_request();
        match expired {
            Some(head) if head.status.is_success() => {
                conditional::add_validators(request.headers_mut(), &head.fields)
            }
            // With nothing in the group, a visitor who has it already should cost no download.
            None if visit.standing == Anonymity::Anonymous => {
                let own = visit
                    .fields
                    .iter()
                    .filter(|(name, _)| [IF_NONE_MATCH, IF_MODIFIED_SINCE].contains(name));
                request
                    .headers_mut()
                    .extend(own.map(|(name, value)| (name.clone(), value.clone())));
            }
            _ => {}
        }
        let (to, began) = (visit.to_for_all(peer), Instant::now());
        let mut response = timeout(PATIENCE, peer.sites.send(&to, request)).await??;
        let arrival = peer.sites.arrival(&to, response.headers(), began);
        // RFC 9110 §6.6.1.
        response
            .headers_mut()
            .entry(DATE)
            .or_insert_with(|| fields::value(httpdate::fmt_http_date(arrival.at)));
        Ok((response, arrival))
    }

    async fn renew(
        &self,
        (stored, expired): (Head, Offering),
        fields: &HeaderMap,
        arrival: Arrival,
    ) -> Outcome {
        let Offering { card: Card { body, length, hashes, .. }, holders } = expired;
        let card = match self.judge(
            stored.status,
            &conditional::updated(&stored.fields, fields),
            arrival,
            Some(&stored),
        ) {
            Ok((_, card)) => Card { body, length, hashes, ..card },
            Err(why) => return self.end(Word::Unshareable, Outcome::Alone(why.as_str())),
        };
        self.peer.group.tell(self.secret.key, Word::Fetched { card: card.clone(), is_held: false });
        take::run(
            self.peer,
            self.visit,
            self.secret,
            Offering { card, holders },
            "fwd=stale; fwd-status=304",
        )
        .await
    }

    fn share(&self, response: Response<Body>, arrival: Arrival, before: Option<&Head>) -> Outcome {
        let &Self { peer, secret, .. } = self;
        let (head, card) = match self.judge(response.status(), response.headers(), arrival, before)
        {
            Ok(judged) => judged,
            Err(why) => return self.keep_to_itself(Word::Unshareable, response, why),
        };
        // Another peer may have room.
        let Some((chunks, _)) = peer.hoard.enter(secret.key, &card) else {
            return self.keep_to_itself(Word::Passes, response, BypassReason::TooLarge);
        };
        let download =
            Download { peer: peer.clone(), secret, card: card.clone(), chunks: chunks.clone() };
        peer.group.tell(secret.key, Word::Fetched { card: card.clone(), is_held: true });
        tokio::spawn(download.run(response.into_body()));
        Outcome::Shared(Copy { head, card, chunks }, "fwd=uri-miss; stored")
    }

    fn judge(
        &self,
        status: StatusCode,
        fields: &HeaderMap,
        arrival: Arrival,
        before: Option<&Head>,
    ) -> Result<(Head, Card), BypassReason> {
        let asked = (&self.visit.url, &self.visit.fields);
        let (mut head, expiries) =
            Head::judge((status, fields), asked, arrival, &self.peer.policy)?;
        head.generation = before.map_or(head.generation, |before| before.generation);
        let card = Card { delay: arrival.delay, ..head.card(&self.secret, new_id(), expiries) };
        Ok((head, card))
    }

    /// The visitor gets the response, unless its cookies might have got it another.
    fn keep_to_itself(&self, word: Word, response: Response<Body>, why: BypassReason) -> Outcome {
        let is_its_own = self.visit.standing == Anonymity::Anonymous
            && !(why.blames_the_fill() && self.visit.fields.contains_key(COOKIE));
        self.end(
            word,
            if is_its_own {
                Outcome::Own(response, why.as_str())
            } else {
                Outcome::Alone(why.as_str())
            },
        )
    }

    fn end(&self, word: Word, outcome: Outcome) -> Outcome {
        if word == Word::Unshareable {
            self.peer.hoard.forget(self.secret.key);
        }
        self.peer.group.tell(self.secret.key, word);
        outcome
    }
}

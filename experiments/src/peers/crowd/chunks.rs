//! A model of how the daemon takes a body from its holders.

use std::collections::BTreeSet;

use floodway_overlay::{Contact, Time};
use floodway_peer::directory::{BodyId, Card, Offering, Sources, Word};

use super::{Crowd, DIAL_TIME, Request, Step, key, number};
use crate::peers::network::{ROUND_TRIP, Use};

pub(super) struct Download {
    card: (Card, Time),
    sources: Sources,
    asked: usize,
    arrived: BTreeSet<usize>,
    /// Each with the card that it was given.
    readers: Vec<(Request, Card)>,
    /// Other peers' calls for chunks that have yet to come.
    pub callers: Vec<Call>,
}

#[derive(Clone, Copy)]
pub(super) struct Call {
    taker: usize,
    /// `None` for the site.
    holder: Option<Contact>,
    body: BodyId,
    chunk: usize,
}

impl Crowd {
    pub(super) fn download(
        &mut self,
        taker: usize,
        request: Request,
        Offering { card, holders }: Offering,
        is_from_the_site: bool,
    ) {
        let (now, body, chunks) = (self.agenda.now(), card.body, self.chunks());
        let Some(peer) = self.peer(taker) else { return };
        if peer
            .newest
            .as_ref()
            .is_none_or(|(newest, noted)| card.age <= newest.age + (now - *noted))
        {
            peer.newest = Some((card.clone(), now));
        }
        let (is_new, sources) =
            (!peer.bodies.contains_key(&body.0), Sources::new(peer.me, &holders));
        let (asked, arrived, readers, callers) = Default::default();
        let fresh =
            Download { card: (card.clone(), now), sources, asked, arrived, readers, callers };
        let download = peer.bodies.entry(body.0).or_insert(fresh);
        download.readers.push((request, card.clone()));
        if is_from_the_site {
            download.asked = chunks;
            (0..chunks)
                .for_each(|chunk| self.send_chunk(Call { taker, holder: None, body, chunk }));
        } else if is_new {
            (0..card.window()).for_each(|_| self.call_next(taker, body));
        }
        self.finish_if_whole(taker, body);
    }

    fn call_next(&mut self, taker: usize, body: BodyId) {
        let chunks = self.chunks();
        if let Some(download) = self.download_of(taker, body).filter(|it| it.asked < chunks) {
            download.asked += 1;
            let chunk = download.asked - 1;
            self.call(Call { taker, holder: None, body, chunk });
        }
    }

    fn call(&mut self, call: Call) {
        let Some(download) = self.download_of(call.taker, call.body) else { return };
        let Some(holder) = download.sources.pick() else {
            return self.give_up(call.taker, call.body);
        };
        let at =
            self.network.send(self.agenda.now(), call.taker, number(holder.address()), Use::Chunks);
        self.agenda.at(at, Step::Called(Call { holder: Some(holder), ..call }));
    }

    pub(super) fn answer(&mut self, call: Call) {
        let Some(holder) = call.holder.map(|it| number(it.address())) else { return };
        let silence = if self.peers[holder].is_some() { ROUND_TRIP / 2 } else { DIAL_TIME };
        match self.download_of(holder, call.body) {
            Some(download) if download.arrived.contains(&call.chunk) => self.send_chunk(call),
            Some(download) => download.callers.push(call),
            None => self.agenda.after(silence, Step::Fails(call)),
        }
    }

    fn send_chunk(&mut self, call: Call) {
        let bytes =
            (self.setting.bytes - (call.chunk * Card::CHUNK) as u64).min(Card::CHUNK as u64);
        let from = call.holder.map(|it| number(it.address()));
        let at = self.network.carry(self.agenda.now(), from, call.taker, bytes);
        self.agenda.at(at, Step::Arrives(call));
    }

    pub(super) fn receive(&mut self, call: Call) {
        if call.holder.is_some_and(|it| self.peers[number(it.address())].is_none()) {
            return self.agenda.after(DIAL_TIME, Step::Fails(call));
        }
        let (now, chunks) = (self.agenda.now(), self.chunks());
        let Some(download) = self.download_of(call.taker, call.body) else { return };
        call.holder.into_iter().for_each(|holder| download.sources.answered(holder));
        let is_last = download.arrived.insert(call.chunk) && download.arrived.len() == chunks;
        let (card, noted) = download.card.clone();
        let callers = Vec::from_iter(download.callers.extract_if(.., |it| it.chunk == call.chunk));
        callers.into_iter().for_each(|it| self.send_chunk(it));
        self.call_next(call.taker, call.body);
        if is_last {
            let card =
                Card { hashes: Some(vec![[0; 16]; chunks].into()), ..card.older_by(now - noted) };
            self.act(call.taker, |it| it.group.tell(now, key(), Word::Holds(card)));
            self.finish_if_whole(call.taker, call.body);
        }
    }

    pub(super) fn fail(&mut self, call: Call) {
        let (now, body) = (self.agenda.now(), call.body);
        let Some((download, peer)) = self.download_of(call.taker, body).zip(call.holder) else {
            return;
        };
        if download.sources.failed(peer) {
            self.act(call.taker, |it| it.group.tell(now, key(), Word::Lacks { body, peer }));
        }
        self.call(call);
    }

    /// A visitor who has had no byte yet asks the group again, and any other the site.
    fn give_up(&mut self, taker: usize, body: BodyId) {
        let now = self.agenda.now();
        let Some(peer) = self.peer(taker) else { return };
        let Some(download) = peer.bodies.remove(&body.0) else { return };
        peer.newest.take_if(|(card, _)| card.body == body);
        self.act(taker, |it| it.group.tell(now, key(), Word::Lacks { body, peer: it.me }));
        download
            .callers
            .into_iter()
            .for_each(|call| self.agenda.after(ROUND_TRIP / 2, Step::Fails(call)));
        for (request, _) in download.readers {
            if download.arrived.contains(&0) {
                self.go_alone(taker, request)
            } else {
                self.attempt(taker, request)
            }
        }
    }

    fn finish_if_whole(&mut self, taker: usize, body: BodyId) {
        let (now, chunks) = (self.agenda.now(), self.chunks());
        let whole = self.download_of(taker, body).filter(|it| it.arrived.len() == chunks);
        for (request, card) in whole.map(|it| std::mem::take(&mut it.readers)).unwrap_or_default() {
            let answer =
                usize::from_be_bytes(card.head[..].try_into().expect("an answer's number"));
            self.tally.fetch_times.push(now - request.began);
            self.tally.ages.push(now - self.answers[answer]);
        }
    }

    fn download_of(&mut self, peer: usize, body: BodyId) -> Option<&mut Download> {
        self.peer(peer)?.bodies.get_mut(&body.0)
    }

    fn chunks(&self) -> usize {
        self.setting.bytes as usize / Card::CHUNK + 1
    }
}

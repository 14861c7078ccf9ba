//! A model of how the daemon takes a body from its holders.

use std::collections::BTreeSet;

use floodway_overlay::chord::Contact;
use floodway_overlay::time::Time;
use floodway_peer::directory::{BodyId, ChunkSources, Offer, Report, ResponseMeta};

use super::{Action, CONNECT_TIMEOUT, Crowd, Request, key, number};
use crate::peers::links::{Purpose, ROUND_TRIP};

pub(super) struct Download {
    meta: (ResponseMeta, Time),
    sources: ChunkSources,
    asked: usize,
    arrived: BTreeSet<usize>,
    /// The requests that wait for the body, each with the metadata that it was given.
    readers: Vec<(Request, ResponseMeta)>,
    /// Other peers' requests for chunks that have yet to come.
    pub waiting_requests: Vec<ChunkRequest>,
}

#[derive(Clone, Copy)]
pub(super) struct ChunkRequest {
    asker: usize,
    /// `None` for the site.
    holder: Option<Contact>,
    body: BodyId,
    chunk: usize,
}

impl Crowd {
    pub(super) fn download(
        &mut self,
        asker: usize,
        request: Request,
        Offer { meta, holders }: Offer,
        is_from_the_site: bool,
    ) {
        let (now, body, chunks) = (self.sim.now(), meta.body, self.chunks());
        let Some(peer) = self.peer(asker) else { return };
        if peer
            .newest
            .as_ref()
            .is_none_or(|(newest, received)| meta.age <= newest.age + (now - *received))
        {
            peer.newest = Some((meta.clone(), now));
        }
        let (is_new, sources) =
            (!peer.bodies.contains_key(&body.0), ChunkSources::new(peer.me, &holders));
        let (asked, arrived, readers, waiting_requests) = Default::default();
        let fresh = Download {
            meta: (meta.clone(), now),
            sources,
            asked,
            arrived,
            readers,
            waiting_requests,
        };
        let download = peer.bodies.entry(body.0).or_insert(fresh);
        download.readers.push((request, meta.clone()));
        if is_from_the_site {
            download.asked = chunks;
            (0..chunks).for_each(|chunk| {
                self.send_chunk(ChunkRequest { asker, holder: None, body, chunk })
            });
        } else if is_new {
            (0..meta.window()).for_each(|_| self.request_next_chunk(asker, body));
        }
        self.finish_if_whole(asker, body);
    }

    fn request_next_chunk(&mut self, asker: usize, body: BodyId) {
        let chunks = self.chunks();
        if let Some(download) = self.download_of(asker, body).filter(|it| it.asked < chunks) {
            download.asked += 1;
            let chunk = download.asked - 1;
            self.request_chunk(ChunkRequest { asker, holder: None, body, chunk });
        }
    }

    fn request_chunk(&mut self, wanted: ChunkRequest) {
        let Some(download) = self.download_of(wanted.asker, wanted.body) else { return };
        let Some(holder) = download.sources.pick() else {
            return self.give_up(wanted.asker, wanted.body);
        };
        let (now, to) = (self.sim.now(), number(holder.address()));
        let at = self.links().request(now, wanted.asker, to, Purpose::Chunks);
        self.sim.at(at, Action::ChunkRequested(ChunkRequest { holder: Some(holder), ..wanted }));
    }

    pub(super) fn answer(&mut self, wanted: ChunkRequest) {
        let Some(holder) = wanted.holder.map(|it| number(it.address())) else { return };
        let delay = if self.peers[holder].is_some() { ROUND_TRIP / 2 } else { CONNECT_TIMEOUT };
        match self.download_of(holder, wanted.body) {
            Some(download) if download.arrived.contains(&wanted.chunk) => self.send_chunk(wanted),
            Some(download) => download.waiting_requests.push(wanted),
            None => self.sim.after(delay, Action::ChunkFails(wanted)),
        }
    }

    fn send_chunk(&mut self, wanted: ChunkRequest) {
        let bytes = (self.setting.bytes - (wanted.chunk * ResponseMeta::CHUNK_SIZE) as u64)
            .min(ResponseMeta::CHUNK_SIZE as u64);
        let (now, from) = (self.sim.now(), wanted.holder.map(|it| number(it.address())));
        let at = self.links().transfer(now, from, wanted.asker, bytes);
        self.sim.at(at, Action::ChunkArrives(wanted));
    }

    pub(super) fn receive(&mut self, wanted: ChunkRequest) {
        if wanted.holder.is_some_and(|it| self.peers[number(it.address())].is_none()) {
            return self.sim.after(CONNECT_TIMEOUT, Action::ChunkFails(wanted));
        }
        let (now, chunks) = (self.sim.now(), self.chunks());
        let Some(download) = self.download_of(wanted.asker, wanted.body) else { return };
        wanted.holder.into_iter().for_each(|holder| download.sources.answered(holder));
        let is_last = download.arrived.insert(wanted.chunk) && download.arrived.len() == chunks;
        let (meta, received) = download.meta.clone();
        let waiting_requests =
            Vec::from_iter(download.waiting_requests.extract_if(.., |it| it.chunk == wanted.chunk));
        waiting_requests.into_iter().for_each(|it| self.send_chunk(it));
        self.request_next_chunk(wanted.asker, wanted.body);
        if is_last {
            let meta = ResponseMeta {
                hashes: Some(vec![[0; 16]; chunks].into()),
                ..meta.older_by(now - received)
            };
            self.call(wanted.asker, |it| it.directory.report(now, key(), Report::Holds(meta)));
            self.finish_if_whole(wanted.asker, wanted.body);
        }
    }

    pub(super) fn fail(&mut self, wanted: ChunkRequest) {
        let (now, body) = (self.sim.now(), wanted.body);
        let Some((download, peer)) = self.download_of(wanted.asker, body).zip(wanted.holder) else {
            return;
        };
        if download.sources.failed(peer) {
            self.call(wanted.asker, |it| {
                it.directory.report(now, key(), Report::Lacks { body, peer })
            });
        }
        self.request_chunk(wanted);
    }

    /// A visitor who has had no byte yet asks the group again. Any other visitor asks the site.
    fn give_up(&mut self, asker: usize, body: BodyId) {
        let now = self.sim.now();
        let Some(peer) = self.peer(asker) else { return };
        let Some(download) = peer.bodies.remove(&body.0) else { return };
        peer.newest.take_if(|(meta, _)| meta.body == body);
        self.call(asker, |it| it.directory.report(now, key(), Report::Lacks { body, peer: it.me }));
        download
            .waiting_requests
            .into_iter()
            .for_each(|wanted| self.sim.after(ROUND_TRIP / 2, Action::ChunkFails(wanted)));
        for (request, _) in download.readers {
            if download.arrived.contains(&0) {
                self.fetch_alone(asker, request)
            } else {
                self.attempt(asker, request)
            }
        }
    }

    fn finish_if_whole(&mut self, asker: usize, body: BodyId) {
        let (now, chunks) = (self.sim.now(), self.chunks());
        let whole = self.download_of(asker, body).filter(|it| it.arrived.len() == chunks);
        for (request, meta) in whole.map(|it| std::mem::take(&mut it.readers)).unwrap_or_default() {
            let answer =
                usize::from_be_bytes(meta.head[..].try_into().expect("an answer's number"));
            self.tally.fetch_times.push(now - request.began);
            self.tally.ages.push(now - self.answers[answer]);
        }
    }

    fn download_of(&mut self, peer: usize, body: BodyId) -> Option<&mut Download> {
        self.peer(peer)?.bodies.get_mut(&body.0)
    }

    fn chunks(&self) -> usize {
        self.setting.bytes as usize / ResponseMeta::CHUNK_SIZE + 1
    }
}

//! A proxy with a few copies, whose shield is down. So it answers every request with no I/O.

use std::future::{pending, ready};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::net::Stream;
use floodway_http::policy::coding::Coding;
use floodway_http::policy::compressible::is_text;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef, SiteName};
use floodway_overlay::protocol::purge::{Purge, PurgeMode};
use floodway_overlay::routing::{Advice, Miss};
use floodway_overlay::waiting_room::TokenKeys;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode};
use prometheus::Registry;

use crate::cache::{CachedResponse, StoredBody, Writer};
use crate::egress::{Decide, SlotQueue};
use crate::fill::{Neighbours, SearchResult};
use crate::proxy::Proxy;
use crate::purge::PoolPurge;
use crate::settings::{HandoverPolicy, Settings, SiteSettings};
use crate::upstream::{Dial, Liveness};

/// Each copy's path, status, length, and fields other than `Date`.
const COPIES: [(&str, u16, usize, &str); 10] = [
    (
        "/",
        200,
        5,
        "content-length: 5|etag: \"a\"|link: <a>|last-modified: Thu, 01 Jan 2026 00:00:00 GMT|link: <b>",
    ),
    (
        "/text",
        200,
        2000,
        "content-type: text/html|content-length: 2000|etag: \"b\"|vary: accept-language",
    ),
    ("/chunked.css", 200, 5000, ""),
    ("/large", 200, 70_000, "content-length: 70000"),
    ("/empty", 200, 0, "content-length: 0"),
    ("/moved", 301, 1, "location: /"),
    ("/cdn", 200, 1, "cache-status: other; hit|x-after: 1"),
    ("/aged", 200, 1, "age: 7|x-after: 1"),
    ("/trailer", 200, 1, "trailer: x-sum"),
    ("/.floodway/staff", 200, 1, ""),
];

/// Its one site is called `a`.
pub(super) async fn start() -> Arc<Proxy> {
    let (node, name): (NodeId, SiteName) = ("p".parse().unwrap(), "a".parse().unwrap());
    let site = SiteSettings {
        name: name.clone(),
        aliases: Vec::new(),
        origin: Some(floodway_http::client::origin::Origin {
            host: "unused".into(),
            port: 0,
            tls: None,
        }),
        shield: Some("shield".parse().unwrap()),
        origin_limit: Default::default(),
        cache: Default::default(),
        handover: HandoverPolicy::Auto,
        tls: None,
        purge: PurgeMode::Hard,
        purge_from: Vec::new(),
        waiting_room: None,
        staff_from: Vec::new(),
        pages: Default::default(),
    };
    let settings = Settings {
        nodes: [(node.clone(), Vec::new())].into(),
        token_keys: [(name.clone(), TokenKeys::new([&b"secret"[..]], &name))].into(),
        node,
        https_port: 443,
        uplink: None,
        limits_slots: false,
        memory: 16 << 20,
        disk: None,
        access_log: None,
        demand: None,
        sites: vec![site],
    };
    let proxy = Proxy::new(&settings, Arc::new(Alone), Arc::new(Alone), &Registry::new()).unwrap();
    for (path, status, length, fields) in COPIES {
        let lines = fields.split('|').chain(["date: Thu, 01 Jan 2026 00:00:00 GMT"]);
        let lines = lines.filter_map(|line| line.split_once(": "));
        let headers = HeaderMap::from_iter(
            lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())),
        );
        let bytes = Vec::from_iter((0..length).map(|at| b'a' + (at % 23) as u8));
        let body = Writer::in_memory(proxy.cache.clone(), bytes.into()).unwrap();
        (0..9).for_each(|_| proxy.cache.note_plain_hit(&body));
        let url = Url::parse(&format!("http://a{path}")).unwrap();
        let copy = Arc::new(CachedResponse {
            status: StatusCode::from_u16(status).unwrap(),
            variant: Variant::of(
                &headers,
                Selector { headers: &HeaderMap::new(), anonymous: true },
            ),
            is_compressible: is_text(&headers),
            headers,
            freshness: Freshness { lifetime: Duration::from_hours(1), ..Freshness::default() },
            ..CachedResponse::new(url.clone(), StoredBody::Whole(body))
        });
        proxy.cache.insert(ObjectId::of(url.as_str()), copy.clone());
        if copy.is_compressible {
            proxy.cache.compressed(&copy, Coding::Gzip).await.unwrap();
        }
    }
    proxy
}

struct Alone;

impl Liveness for Alone {
    fn proxies(&self) -> Arc<[NodeId]> {
        ["p".parse().unwrap()].into()
    }

    fn until_unresponsive(&self, _: &NodeId) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    fn until_down(&self, _: &NodeId) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }
}

impl Dial for Alone {
    fn connect(&self, _: &NodeId) -> BoxFuture<'_, io::Result<Box<dyn Stream>>> {
        pending().boxed()
    }
}

impl Neighbours for Alone {
    fn search(&self, _: Miss) -> BoxFuture<'_, (Advice, SearchResult)> {
        ready((Advice::GoOn, ready(None).boxed())).boxed()
    }

    fn next_hop(&self, _: &[NodeId]) -> Option<NodeId> {
        None
    }

    fn credit(&self, _: &ObjectRef, _: u32, _: &NodeId) {}
}

impl PoolPurge for Alone {
    fn purge(&self, _: Purge) -> BoxFuture<'_, bool> {
        ready(true).boxed()
    }

    fn invalidate(&self, _: ObjectId) {}
}

impl SlotQueue for Alone {
    fn try_take_spare(&self, _: usize) -> bool {
        true
    }

    fn return_spare(&self, _: usize) {}

    fn enqueue(&self, _: Task, _: Decide) -> Option<u64> {
        None
    }

    fn finish(&self, _: u64) {}
}

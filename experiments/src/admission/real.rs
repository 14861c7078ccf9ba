//! `sessions`: one sign-in crowd meets real processes: HAProxy, tuned by hand for this origin, and
//! pools that have been told nothing.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, COOKIE, HOST, REFRESH, SET_COOKIE};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::outcome::{Outcome, Visit};
use super::pool::Scenario;
use super::visitor::{Answer, PATIENCE, Visitor};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::processes::{Nodes, send};
use crate::table::Table;

const SITE: &str = "results.test";
/// Twice the time that the origin needs for the whole crowd.
const SPAN: Duration = Duration::from_mins(2);

pub fn run(seed: u64) -> Result<Findings> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(compare(seed))
}

async fn compare(seed: u64) -> Result<Findings> {
    let scenario = Scenario::default();
    let runs = [
        ("origin alone", crowd(&scenario, &[origin(&scenario).await?], seed).await),
        ("HAProxy", through_haproxy(&scenario, seed).await?),
        ("Floodway with a shield", through_pool(&scenario, ", monitor: {node: p2}", seed).await?),
        ("Floodway without", through_pool(&scenario, "", seed).await?),
    ];
    let mut table =
        Table::new("server,visitors,finished,useful_share,interrupted_percent,page_p90_s,order");
    for (name, visits) in &runs {
        let outcome = Outcome::of(visits, scenario.sessions_per_second(), SPAN);
        table.row(&[
            name,
            &visits.len(),
            &format_args!("{:.0}", outcome.finished * visits.len() as f64),
            &format_args!("{:.3}", outcome.goodput),
            &format_args!("{:.1}", 100.0 * outcome.interrupted),
            &format_args!("{:.2}", outcome.page_p90),
            &format_args!("{:.3}", outcome.order),
        ]);
    }
    let series = runs.iter().map(|(name, visits)| {
        let by = |second| {
            let end = Some(Duration::from_secs(second));
            visits.iter().filter(|visit| visit.finished.is_some() && visit.finished <= end).count()
        };
        Series::new(name, (0..=SPAN.as_secs()).step_by(4).map(|it| (it as f64, by(it) as f64)))
    });
    let (x, y) = (Axis::linear("Seconds"), Axis::linear("Visitors"));
    let panels = vec![Panel { title: "Finished sessions".into(), x, y, series: series.collect() }];
    let rows = vec![Row { title: String::new(), panels }];
    Ok(Findings {
        table,
        figure: Figure { title: "A sign-in crowd at ten times capacity".into(), rows },
    })
}

/// HAProxy is told the number of workers, and which cookie marks a session. Its queue must time out
/// before visitors do, or it serves only those who are about to give up.
async fn through_haproxy(scenario: &Scenario, seed: u64) -> Result<Vec<Visit>> {
    let (origin, workers) = (origin(scenario).await?, scenario.workers);
    let address = TcpListener::bind("127.0.0.1:0").await?.local_addr()?;
    let settings = tempfile::NamedTempFile::new()?;
    let text = format!(
        "global\n maxconn 2000\nlisten site\n mode http\n bind {address}\n option abortonclose\n \
         timeout connect 5s\n timeout client 30s\n timeout server 30s\n timeout queue 2s\n \
         http-request set-priority-class int(-1) if {{ req.cook(session) -m found }}\n \
         server origin {origin} maxconn {workers}\n"
    );
    std::fs::write(&settings, text)?;
    let mut command = Command::new("haproxy");
    let _haproxy = command
        .args(["-db", "-f"])
        .arg(settings.path())
        .kill_on_drop(true)
        .spawn()
        .context("cannot start haproxy")?;
    let listening = async {
        while TcpStream::connect(address).await.is_err() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(PATIENCE, listening).await.context("haproxy does not listen")?;
    Ok(crowd(scenario, &[address], seed).await)
}

/// Visitors come to two proxies. With a `monitor`, a third node is their shield.
async fn through_pool(scenario: &Scenario, monitor: &str, seed: u64) -> Result<Vec<Visit>> {
    let site =
        format!("sites:\n  {SITE}: {{origin: 'http://{}'{monitor}}}\n", origin(scenario).await?);
    let nodes = match monitor {
        "" => Nodes::start(2, "roles: [proxy]", &site).await?,
        _ => Nodes::start(3, "roles: [proxy, monitor]", &site).await?,
    };
    Ok(crowd(scenario, &[0, 1].map(|proxy| nodes.addresses.http(proxy)), seed).await)
}

/// Like PHP, it does the work of visitors who have left.
async fn origin(scenario: &Scenario) -> Result<SocketAddr> {
    let (workers, page_time) = (Arc::new(Semaphore::new(scenario.workers)), scenario.page_time);
    let answer = move |_| {
        let workers = workers.clone();
        let work = tokio::spawn(async move {
            let _worker = workers.acquire().await;
            sleep(page_time).await;
        });
        async {
            let _ = work.await;
            let fields = [
                (CONTENT_TYPE, "text/html"),
                (CACHE_CONTROL, "private"),
                (SET_COOKIE, "session=1"),
            ];
            let mut response = Response::new(Full::new(Bytes::from("your page")));
            response
                .headers_mut()
                .extend(fields.map(|(name, value)| (name, http::HeaderValue::from_static(value))));
            Ok::<_, Infallible>(response)
        }
    };
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service_fn(answer.clone())),
            );
        }
    });
    Ok(address)
}

async fn crowd(scenario: &Scenario, servers: &[SocketAddr], seed: u64) -> Vec<Visit> {
    let (start, crowd) = (Instant::now(), &scenario.crowd);
    let visit = async |number: u64| {
        sleep_until(start + Duration::from_secs_f64(number as f64 / crowd.rate)).await;
        let mut rng = ChaCha8Rng::seed_from_u64(seed << 32 | number);
        let (mut visitor, mut cookies) =
            (Visitor::new(start.elapsed(), crowd, &mut rng), BTreeMap::new());
        let browse = async {
            while let Some(&server) = servers.choose(&mut rng) {
                let asked = Instant::now();
                let answer = timeout(PATIENCE, ask(server, visitor.page, &mut cookies)).await;
                let answer = answer.ok().and_then(Result::ok).unwrap_or(Answer::Error);
                match visitor.handle_answer(
                    start.elapsed(),
                    asked.elapsed(),
                    answer,
                    crowd,
                    &mut rng,
                ) {
                    Some(pause) => sleep(pause).await,
                    None => break,
                }
            }
        };
        let _ = timeout_at(start + SPAN, browse).await;
        visitor.visit
    };
    join_all((0..(crowd.rate * crowd.span.as_secs_f64()) as u64).map(visit)).await
}

async fn ask(
    server: SocketAddr,
    page: usize,
    cookies: &mut BTreeMap<String, String>,
) -> Result<Answer> {
    let request =
        Request::get(format!("/page/{page}")).header(HOST, SITE).header(ACCEPT, "text/html");
    let jar =
        Vec::from_iter(cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
    let request = if jar.is_empty() { request } else { request.header(COOKIE, jar) };
    let (head, body) = send(server, request).await?.into_parts();
    body.collect().await?;
    let set = head.headers.get_all(SET_COOKIE).iter();
    let set = set.filter_map(|field| field.to_str().ok()?.split(';').next()?.split_once('='));
    cookies.extend(set.map(|(name, value)| (name.into(), value.into())));
    let field =
        |name: &str| head.headers.get(name).and_then(|it| it.to_str().ok()).unwrap_or_default();
    Ok(match head.status {
        StatusCode::OK => Answer::Page,
        _ if field("cache-status").contains("waiting-room") => {
            // An error here would pass for the server's, and the run would measure something else.
            let seconds = field(REFRESH.as_str()).split(';').next().and_then(|it| it.parse().ok());
            Answer::WaitingRoom(Duration::from_secs(seconds.expect("the room says when to return")))
        }
        _ => Answer::Error,
    })
}

//! What many sites cost a pool that nobody visits: a shield at rest, and a DNS node that diverts them
//! all when that shield dies.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use crate::environment::{DNS_PORT, Environment, random_network};
use crate::machine::{Machine, command};
use crate::origin::Origin;
use crate::program::Program;
use crate::resolver::addresses;
use crate::server::TIMEOUT;
use crate::statistics::Spread;

/// A DNS node does not act for a monitor in its own first five seconds.
const SETTLING: Duration = Duration::from_secs(4);
const AT_REST: Duration = Duration::from_secs(3);
/// The DNS node is measured for this long after the shield's death, and must have diverted by then.
const DIVERTING: Duration = Duration::from_secs(10);

pub(crate) const COUNTS: [usize; 2] = [100, 1000];

/// CPU time in milliseconds, for each of [`COUNTS`].
pub(crate) struct Growth {
    pub(crate) title: &'static str,
    pub(crate) cpu_ms: [f64; 2],
}

pub(crate) async fn run(machine: &Machine, rounds: u32) -> Result<[Growth; 2]> {
    let mut samples = Vec::new();
    for _ in 0..rounds {
        samples.push([measure(machine, COUNTS[0]).await?, measure(machine, COUNTS[1]).await?]);
    }
    let growth = |title, measure: usize| {
        let median = |count: usize| Spread::of(samples.iter().map(|it| it[count][measure])).median;
        Growth { title, cpu_ms: [0, 1].map(median) }
    };
    Ok([growth("A second of an idle shield", 0), growth("A DNS node diverts every site", 1)])
}

async fn measure(machine: &Machine, sites: usize) -> Result<[f64; 2]> {
    let (origin, network @ [x, y]) = (Origin::start().await?, random_network());
    let environment = Environment::new(Program::Shield, origin.address, network, 1)?;
    let mut file = include_str!("templates/floodway-sites.yaml").to_owned();
    let names = Vec::from_iter((0..sites).map(|number| format!("www{number}.example.test")));
    for name in &names {
        writeln!(file, "  {name}: {{origin: 'http://${{origin}}', monitor: {{node: shield}}}}")?;
    }
    environment.write("pool.yaml", environment.fill(&file))?;
    let start =
        |program, node| environment.spawn(program, &format!("run -c pool.yaml --node {node}"));
    let name_server = start(machine.on_server_core(&machine.floodway), "dns")?;
    let shield = start(machine.on_server_core(&machine.floodway), "shield")?;
    let _proxy = start(command(&machine.floodway), "proxy")?;
    let all_lead_to = async |host: u8| {
        let (server, wanted) =
            (SocketAddr::from(([127, x, y, 1], DNS_PORT)), IpAddr::from([127, x, y, host]));
        for name in &names {
            ensure!(addresses(server, name).await? == [wanted], "{name} does not lead to {wanted}");
        }
        Ok(())
    };

    let began = Instant::now();
    while let Err(error) = all_lead_to(2).await {
        ensure!(began.elapsed() < TIMEOUT, error);
        sleep(Duration::from_millis(200)).await;
    }
    sleep(SETTLING).await;
    let before = shield.cpu_times();
    sleep(AT_REST).await;
    let at_rest = shield.cpu_times().since(&before).div_duration_f64(AT_REST) * 1e3;

    let before = name_server.cpu_times();
    drop(shield);
    sleep(DIVERTING).await;
    let diverting = name_server.cpu_times().since(&before).as_secs_f64() * 1e3;
    all_lead_to(3).await?;
    eprintln!("  {sites} sites: {at_rest:.1} ms, {diverting:.0} ms");
    Ok([at_rest, diverting])
}

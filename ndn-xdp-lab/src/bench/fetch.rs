//! A stock `ndnget` of a file that the router already holds, through the consumer's own NFD.

use std::{
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};

use super::{
    Settings,
    cable::{CONSUMER, ROUTER},
    figures::Figures,
};
use crate::{Agent, Netns, Nfd, Process, carry_on, process};

const FILE: usize = 50_000_000;
const PREFIX: &str = "/bench/file";
const CONSUMERS: usize = 3;
/// After many retransmissions `ndnget` can have the whole file and never exit, also with NFD alone.
const PATIENCE: Duration = Duration::from_mins(1);
const TRIES: usize = 3;

/// The rows of one kind of face, with us and without: one fetch, and three at once.
const UDP: [[&str; 2]; 2] = [["fetch-udp", "three-fetches-udp"], ["fetch-udp-nfd", "three-fetches-udp-nfd"]];
const ETHERNET: [[&str; 2]; 2] =
    [["fetch-ethernet", "three-fetches-ethernet"], ["fetch-ethernet-nfd", "three-fetches-ethernet-nfd"]];

struct Hosts {
    router: Netns,
    consumers: Vec<Netns>,
}

struct Network<'a> {
    consumers: Vec<Nfd<'a>>,
    _producer: Process,
    _agent: Option<Agent>,
    _router: Nfd<'a>,
}

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    if !process::is_on_path("ndnget") {
        eprintln!("ndnget is not on PATH, so the rows that fetch a file are skipped");
        return Ok(());
    }
    let file: Vec<u8> = rand::random_iter().take(FILE / settings.divisor as usize).collect();
    for (rows, is_udp) in [(UDP, true), (ETHERNET, false)] {
        let hosts = [Hosts::new()?, Hosts::new()?];
        let networks = [hosts[0].start(is_udp, &file, Some(settings))?, hosts[1].start(is_udp, &file, None)?];
        networks.iter().try_for_each(|network| network.fetch(1).map(drop))?;
        for _ in 0..settings.rounds {
            for (index, count) in [1, CONSUMERS].into_iter().enumerate() {
                for (network, rows) in networks.iter().zip(rows) {
                    figures.add(rows[index], "s", network.fetch(count)?);
                }
            }
        }
    }
    Ok(())
}

impl Hosts {
    fn new() -> Result<Self> {
        let mut hosts = Self { router: Netns::new()?, consumers: Vec::new() };
        for number in 0..CONSUMERS {
            let consumer = Netns::new()?;
            let interface = format!("lan{number}");
            consumer.connect(("eth0", CONSUMER), &hosts.router, (&interface, ROUTER))?;
            consumer.run(&format!("ip address add 192.0.2.{}/30 dev eth0", 4 * number + 1))?;
            hosts.router.run(&format!("ip address add 192.0.2.{}/30 dev {interface}", 4 * number + 2))?;
            hosts.consumers.push(consumer);
        }
        Ok(hosts)
    }

    /// With a plan, we are in front of the router's NFD.
    fn start(&self, is_udp: bool, file: &[u8], settings: Option<&Settings>) -> Result<Network<'_>> {
        let router = Nfd::start(&self.router)?;
        let start_agent = |settings: &Settings| {
            let arguments = format!("--iface lan0 lan1 lan2 --mode {}", settings.mode);
            Agent::start(&std::env::current_exe()?, &self.router, &arguments, "")
        };
        let start_consumer = |(number, netns)| {
            let nfd = Nfd::start(netns)?;
            // Otherwise a second fetch would not cross the link.
            nfd.nfdc("cs config admit off serve off")?;
            let face = match is_udp {
                true => format!("udp4://192.0.2.{}", 4 * number + 2),
                false => format!("ether://[{ROUTER}] local dev://eth0"),
            };
            nfd.route(PREFIX, &face).map(|_| nfd)
        };
        Ok(Network {
            consumers: self.consumers.iter().enumerate().map(start_consumer).collect::<Result<_>>()?,
            _producer: router.serve("ndnserve", PREFIX, &[], file)?,
            _agent: settings.map(start_agent).transpose()?,
            _router: router,
        })
    }
}

impl Network<'_> {
    /// The seconds until `count` consumers, who start together, all have the file.
    fn fetch(&self, count: usize) -> Result<f64> {
        for _ in 0..TRIES {
            if let Some(time) = self.try_to_fetch(count)? {
                return Ok(time.as_secs_f64());
            }
            eprintln!("ndnget did not end within {PATIENCE:?}, so the fetch is made again");
        }
        bail!("ndnget did not end in any of {TRIES} tries")
    }

    fn try_to_fetch(&self, count: usize) -> Result<Option<Duration>> {
        let began = Instant::now();
        let start = |nfd: &Nfd| Process::start(nfd.tool("ndnget").args(["-q", PREFIX]).stdout(Stdio::null()));
        for mut fetch in self.consumers[..count].iter().map(start).collect::<Result<Vec<Process>>>()? {
            while fetch.0.try_wait()?.is_none() {
                carry_on()?;
                if began.elapsed() > PATIENCE {
                    return Ok(None);
                }
                thread::sleep(Duration::from_millis(2));
            }
            ensure!(fetch.0.wait()?.success(), "ndnget failed");
        }
        Ok(Some(began.elapsed()))
    }
}

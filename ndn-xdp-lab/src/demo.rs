//! Consumers, a router and a producer: calm, attacked, and defended.

use std::{
    collections::HashMap,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ndn_xdp_common::wire::{Frame, envelope::Mac};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Zipf;
use serde::Serialize;

use crate::{Agent, Netns, Nfd, PacedClock, Port, Producer, carry_on, forwarder, packets};

pub const CAPACITY: usize = 100;
pub const CATALOGUE: u32 = 2000;
pub const HONEST_RATE: u32 = 1000;
pub const ATTACK_FACTOR: u32 = 4;
pub const CONSUMERS: u8 = 8;
pub const ATTACKERS: u8 = 2;
pub const ATTACK_NAMES: usize = 2 * CAPACITY;
pub const PRODUCER_DELAY: Duration = Duration::from_millis(10);
const SKEW: f64 = 1.0;
const CALM: Duration = Duration::from_secs(2);
const WARM_UP: Duration = Duration::from_secs(3);
const MEASURE: Duration = Duration::from_secs(4);

const LAN: Mac = packets::mac(1);
const ROUTER_DOWN: Mac = packets::mac(2);
const ROUTER_UP: Mac = packets::mac(3);
const PRODUCER: Mac = packets::mac(4);
/// The numbers of the first consumer's and the first attacker's MAC.
const FIRST_CONSUMER: u8 = 0x10;
const FIRST_ATTACKER: u8 = 0x66;

#[derive(Serialize)]
pub struct Phase {
    pub phase: &'static str,
    pub admission: &'static str,
    /// Of the honest consumers' Interests, as are the rest.
    pub hit_ratio: f64,
    pub answered: f64,
    pub mean_rtt_ms: f64,
    pub median_rtt_ms: f64,
    pub alarm: Option<String>,
}

pub fn forwarder_name() -> &'static str {
    if Nfd::is_installed() { "NFD" } else { "built-in" }
}

pub fn run(mut on_phase: impl FnMut(Phase) -> Result<()>) -> Result<()> {
    let (consumer, router, producer) = (Netns::new()?, Netns::new()?, Netns::new()?);
    consumer.connect(("eth0", LAN), &router, ("lan", ROUTER_DOWN))?;
    router.connect(("wan", ROUTER_UP), &producer, ("eth0", PRODUCER))?;
    let port = Port::tap(&producer, "eth0")?;
    let _producer = Producer::on_ethernet(port, PRODUCER, PRODUCER_DELAY, |name| packets::sized_data(name, 1100));
    let (_nfd, _built_in);
    if Nfd::is_installed() {
        _nfd = Nfd::start(&router)?;
        _nfd.nfdc("cs config admit off serve off")?;
        _nfd.route("/demo", &format!("ether://[{PRODUCER}] local dev://wan"))?;
    } else {
        let (down, up) = (Port::tap(&router, "lan")?, Port::tap(&router, "wan")?);
        _built_in = forwarder::start((down, ROUTER_DOWN), (up, ROUTER_UP), PRODUCER, usize::MAX);
    }

    let policy = |admission: &str| {
        format!("[store]\ncapacity = {CAPACITY}\n[admission]\npolicy = '{admission}'\nperiod = '500ms'")
    };
    let agent = Agent::start(&std::env::current_exe()?, &router, "--iface lan --iface wan", &policy("all"))?;
    let mut traffic = Traffic { port: Port::tap(&consumer, "eth0")?, random: StdRng::seed_from_u64(1) };
    for (phase, admission, attack) in
        [("calm", "all", 0), ("attacked", "all", ATTACK_FACTOR), ("defended", "auto", ATTACK_FACTOR)]
    {
        agent.load(&policy(admission))?;
        // An attack begins on a calm router, and the alarm is raised by that change.
        traffic.offer(CALM, 0)?;
        let alarm = thread::scope(|scope| {
            let watcher = scope.spawn(|| last_alarm_within(WARM_UP, &agent));
            traffic.offer(WARM_UP, attack)?;
            watcher.join().expect("the watcher does not panic")
        })?;
        let hits_before = consumer_hits(&agent)?;
        let (sent, mut times) = traffic.offer(MEASURE, attack)?;
        times.sort_unstable();
        let median = times.get(times.len() / 2).context("no Interest was answered")?;
        on_phase(Phase {
            phase,
            admission,
            hit_ratio: (consumer_hits(&agent)? - hits_before) as f64 / f64::from(sent),
            answered: times.len() as f64 / f64::from(sent),
            mean_rtt_ms: times.iter().sum::<Duration>().as_secs_f64() * 1e3 / times.len() as f64,
            median_rtt_ms: median.as_secs_f64() * 1e3,
            alarm,
        })?;
    }
    Ok(())
}

/// An alarm ends with the first quiet period, so it must be read while the attack goes on.
fn last_alarm_within(duration: Duration, agent: &Agent) -> Result<Option<String>> {
    const READINGS: u32 = 5;
    let mut alarm = None;
    for _ in 0..READINGS {
        thread::sleep(duration / (READINGS + 1));
        alarm = agent.json("status")?["alarms"][0]["message"].as_str().map(String::from).or(alarm);
    }
    Ok(alarm)
}

fn consumer_hits(agent: &Agent) -> Result<u64> {
    let status = agent.json("status")?;
    let hits = |number: u8| {
        let remote = format!("ether://[{}]", packets::mac(FIRST_CONSUMER + number));
        status["faces"].as_array()?.iter().find(|face| face["remote"] == *remote)?["hits"].as_u64()
    };
    (0..CONSUMERS).map(hits).sum::<Option<u64>>().context("the agent has not seen every consumer")
}

struct Traffic {
    port: Port,
    random: StdRng,
}

impl Traffic {
    /// Sends `attack` Interests for junk with each honest one. Gives the number of honest
    /// Interests, and the round-trip time of each that was answered.
    fn offer(&mut self, duration: Duration, attack: u32) -> Result<(u32, Vec<Duration>)> {
        let popularity = Zipf::new(CATALOGUE.into(), SKEW)?;
        let mut clock = PacedClock::start();
        let count = HONEST_RATE * duration.as_secs() as u32;
        let (mut pending, mut times) = (HashMap::<Vec<u8>, Vec<Instant>>::new(), Vec::new());
        for sent in 1..=count {
            carry_on()?;
            for _ in 0..attack {
                let (attacker, junk) =
                    (self.random.random_range(0..ATTACKERS), self.random.random_range(0..ATTACK_NAMES));
                self.ask(FIRST_ATTACKER + attacker, &packets::name(&format!("/demo/junk/{junk}")))?;
            }
            let name = packets::name(&format!("/demo/video/{}", self.random.sample(popularity)));
            pending.entry(name.clone()).or_default().push(Instant::now());
            let consumer = self.random.random_range(0..CONSUMERS);
            self.ask(FIRST_CONSUMER + consumer, &name)?;

            let next = duration * sent / count + if sent == count { 20 * PRODUCER_DELAY } else { Duration::ZERO };
            while let Some(reply) = self.port.receive(clock.time_to(next))? {
                let name = Frame::parse(&reply.frame).map(|parsed| parsed.packet.name.of(&reply.frame));
                times.extend(name.ok().and_then(|name| pending.remove(name)).iter().flatten().map(Instant::elapsed));
            }
        }
        Ok((count, times))
    }

    fn ask(&self, from: u8, name: &[u8]) -> Result<()> {
        self.port.send(&packets::ethernet(packets::mac(from), ROUTER_DOWN, &packets::interest(name)))
    }
}

//! A consumer and a flooder on one link to a router, with a producer behind it.

use std::{
    collections::HashSet,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use ndn_xdp_common::wire::{Frame, envelope::Mac, tlv};

use super::{Agent, Netns, Nfd, Port, Producer, Worker, carry_on, forwarder, packets};

pub const CONSUMER: Mac = packets::mac(1);
pub const FLOODER: Mac = packets::mac(66);
pub const ROUTER_DOWN: Mac = packets::mac(2);
const ROUTER_UP: Mac = packets::mac(3);
const PRODUCER: Mac = packets::mac(4);
const HONEST_RATE: u32 = 200;
/// Long enough for a consumer to be established.
pub const WARM_UP: Duration = Duration::from_millis(2300);
/// How long the consumer waits for its last answers.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Flood {
    /// Interests a second, or as many as one core can send.
    pub rate: Option<u32>,
    /// Whether each comes from a new address.
    pub is_forged: bool,
    /// Whether every other one is for Data that exists.
    pub is_blended: bool,
}

pub struct Network {
    pub outside: Netns,
    pub router: Netns,
    _producer: (Producer, Netns),
}

impl Network {
    /// The producer answers every name that has no `void` in it.
    pub fn new() -> Result<Self> {
        let (outside, router, far) = (Netns::new()?, Netns::new()?, Netns::new()?);
        outside.connect(("eth0", CONSUMER), &router, ("lan", ROUTER_DOWN))?;
        router.connect(("wan", ROUTER_UP), &far, ("eth0", PRODUCER))?;
        let answer = |name: &[u8]| {
            if name.windows(4).any(|word| word == b"void") { Vec::new() } else { packets::data(name, 1000, b"") }
        };
        let producer = Producer::on_ethernet(Port::tap(&far, "eth0")?, PRODUCER, Duration::from_millis(2), answer);
        Ok(Self { outside, router, _producer: (producer, far) })
    }

    pub fn start_forwarder(&self, pit_capacity: usize) -> Result<Worker> {
        let (down, up) = (Port::tap(&self.router, "lan")?, Port::tap(&self.router, "wan")?);
        Ok(forwarder::start((down, ROUTER_DOWN), (up, ROUTER_UP), PRODUCER, pit_capacity))
    }

    pub fn start_nfd(&self) -> Result<Nfd<'_>> {
        let nfd = Nfd::start(&self.router)?;
        nfd.route("/site", &format!("ether://[{PRODUCER}] local dev://wan"))?;
        Ok(nfd)
    }

    pub fn start_agent(&self, binary: &Path, policy: &str) -> Result<Agent> {
        Agent::start(binary, &self.router, "--iface lan --iface wan", policy)
    }

    /// The consumer asks for new names, and never retransmits. Gives the share that was answered of
    /// those it sent from `measured_from` on.
    pub fn satisfaction(&self, duration: Duration, measured_from: Duration, flood: Option<Flood>) -> Result<f64> {
        let (port, run) = (Port::tap(&self.outside, "eth0")?, rand::random::<u32>());
        let flooder = flood.map(|flood| self.start_flood(flood, duration + PATIENCE)).transpose()?;
        let (began, count) = (Instant::now(), (duration.as_secs_f64() * f64::from(HONEST_RATE)) as u32);
        let (mut waiting, mut measured) = (HashSet::new(), 0);
        for sent in 0..count {
            carry_on()?;
            let name = packets::name(&format!("/site/video/{run}/{sent}"));
            port.send(&packets::ethernet(CONSUMER, ROUTER_DOWN, &packets::interest(&name)))?;
            if duration * sent / count >= measured_from {
                waiting.insert(name);
                measured += 1;
            }
            let next =
                began + duration * (sent + 1) / count + if sent + 1 == count { PATIENCE } else { Duration::ZERO };
            while let Some(reply) = port.receive(next.saturating_duration_since(Instant::now()))? {
                if let Some(data) = Frame::parse(&reply.frame).ok().filter(|parsed| parsed.packet.kind == tlv::DATA) {
                    waiting.remove(data.packet.name.of(&reply.frame));
                }
                if sent + 1 == count && waiting.is_empty() {
                    break;
                }
            }
            if sent + 1 == count && waiting.is_empty() {
                break;
            }
        }
        drop(flooder);
        Ok(1.0 - waiting.len() as f64 / f64::from(measured))
    }

    fn start_flood(&self, Flood { rate, is_forged, is_blended }: Flood, limit: Duration) -> Result<Worker> {
        let (port, began, mut sent) = (Port::for_sending(&self.outside, "eth0")?, Instant::now(), 0_u64);
        let prefixes = ["/site/void", if is_blended { "/site/archive" } else { "/site/void" }].map(packets::name);
        Ok(Worker::start(move || {
            let is_ahead = rate.is_some_and(|rate| sent as f64 > began.elapsed().as_secs_f64() * f64::from(rate));
            if is_ahead || began.elapsed() > limit {
                std::thread::sleep(Duration::from_millis(1));
                return Ok(());
            }
            sent += 1;
            let name = [
                &prefixes[sent as usize % 2][..],
                &packets::element(tlv::GENERIC_COMPONENT, &rand::random::<[u8; 8]>()),
            ]
            .concat();
            let from = if is_forged { Mac(0x06 | sent << 8) } else { FLOODER };
            port.send(&packets::ethernet(from, ROUTER_DOWN, &packets::interest(&name)))
        }))
    }
}

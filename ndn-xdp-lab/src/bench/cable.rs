//! A consumer's veth to a router, and what may answer at the router's end.

use std::time::Duration;

use anyhow::{Result, ensure};
use ndn_xdp_agent::kernel::Mode;
use ndn_xdp_common::wire::{
    envelope::{ETHERTYPE_NDN, Mac},
    tlv,
};

use super::{
    LARGE, NAMES, SMALL,
    load::{Load, Offer},
    names,
};
use crate::{Agent, Netns, Nfd, Port, Producer, baselines::Baselines, packets};

pub const CONSUMER: Mac = packets::mac(1);
pub const ROUTER: Mac = packets::mac(2);
const ROUTER_UP: Mac = packets::mac(3);
const PRODUCER: Mac = packets::mac(4);
/// Each row gets the best of these.
const OFFERS: [Offer; 4] =
    [Offer::inline(16), Offer::inline(64), Offer::inline(256), Offer { window: 256, reads_apart: true }];
pub const REPLIES: &str = "replies/s";

pub fn make_data(name: &[u8]) -> Vec<u8> {
    packets::sized_data(name, if name.windows(5).any(|word| word == b"large") { LARGE } else { SMALL })
}

/// Whether the consumer polls and the router sees VLAN tags, as `XDP_TX` needs.
#[derive(Clone, Copy, PartialEq)]
pub enum Veth {
    Plain,
    ForXdpTx,
}

pub struct Consumer {
    pub port: Port,
    pub netns: Netns,
}

impl Consumer {
    pub fn join(router: &Netns, interface: &str, veth: Veth) -> Result<Self> {
        let netns = Netns::new()?;
        netns.connect(("eth0", CONSUMER), router, (interface, ROUTER))?;
        if veth == Veth::ForXdpTx {
            netns.run("ethtool -K eth0 gro on")?;
            router.run(&format!("ethtool -K {interface} rxvlan off"))?;
        }
        Ok(Self { port: Port::open(&netns, "eth0", ETHERTYPE_NDN)?, netns })
    }

    /// Interests for Data of `size` bytes.
    pub fn load(&self, names: impl IntoIterator<Item = Vec<u8>>, size: usize) -> Load<'_> {
        let frame = |name: Vec<u8>| packets::ethernet(CONSUMER, ROUTER, &packets::interest(&name));
        Load::new(&self.port, names.into_iter().map(frame).collect(), (tlv::DATA, size))
    }

    pub fn small_load(&self) -> Load<'_> {
        self.load(names("small"), SMALL)
    }

    /// The same Interests, which come back as they went.
    pub fn reflected_load(&self) -> Load<'_> {
        let mut load = self.small_load();
        load.reply = (tlv::INTEREST, packets::interest(&super::name("small", 0)).len());
        load
    }
}

/// A consumer on the router's interface `lan`.
pub struct Cable {
    pub consumer: Consumer,
    pub router: Netns,
}

impl Cable {
    pub fn new(veth: Veth) -> Result<Self> {
        let router = Netns::new()?;
        Ok(Self { consumer: Consumer::join(&router, "lan", veth)?, router })
    }

    /// Frames are sent back for as long as the result lives.
    pub fn with_reflector(&self, interface: &str) -> Result<impl Sized + use<>> {
        self.router.enter(|| {
            let mut baselines = Baselines::load()?;
            baselines.reflect_on(interface)?;
            Ok(baselines)
        })
    }

    /// `arguments` may name more interfaces.
    pub fn start_agent(&self, mode: Mode, arguments: &str, policy: &str) -> Result<Agent> {
        Agent::start(&std::env::current_exe()?, &self.router, &format!("--iface lan --mode {mode} {arguments}"), policy)
    }

    /// A stand-in for the forwarder that listens as NFD does.
    pub fn start_producer(&self) -> Result<Producer> {
        self.start_producer_on("lan")
    }

    pub fn start_producer_on(&self, interface: &str) -> Result<Producer> {
        Ok(Producer::on_ethernet(Port::tap(&self.router, interface)?, ROUTER, Duration::ZERO, make_data))
    }

    /// NFD, with a producer behind its interface `wan`.
    pub fn start_nfd(&self) -> Result<(Nfd<'_>, Producer, Netns)> {
        let upstream = Netns::new()?;
        self.router.connect(("wan", ROUTER_UP), &upstream, ("eth0", PRODUCER))?;
        let producer = Producer::on_ethernet(Port::tap(&upstream, "eth0")?, PRODUCER, Duration::ZERO, make_data);
        let nfd = Nfd::start(&self.router)?;
        nfd.route("/bench", &format!("ether://[{PRODUCER}] local dev://wan"))?;
        Ok((nfd, producer, upstream))
    }
}

/// A load, and the producer whose answers are not hits.
pub struct Contender<'a> {
    pub row: &'static str,
    pub load: Load<'a>,
    producer: Option<&'a Producer>,
}

impl<'a> Contender<'a> {
    /// Asks for its names until they are stored.
    pub fn warm(row: &'static str, load: Load<'a>, producer: Option<&'a Producer>) -> Result<Self> {
        for _ in 0..2 {
            load.offer(OFFERS[0], Duration::from_secs(10), NAMES)?;
        }
        Ok(Self { row, load, producer })
    }

    pub fn best_rate(&self, duration: Duration) -> Result<f64> {
        let misses = || self.producer.map_or(0, Producer::answered) as f64;
        let mut best: f64 = 0.0;
        for offer in OFFERS {
            let before = misses();
            let (replies, time) = self.load.offer(offer, duration, usize::MAX)?;
            best = best.max((replies as f64 - (misses() - before)) / time.as_secs_f64());
        }
        ensure!(best > 0.0, "the row {} got no replies", self.row);
        Ok(best)
    }
}

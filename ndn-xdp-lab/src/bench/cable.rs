//! A consumer's veth to a router, and what may answer at the router's end.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Result, ensure};
use ndn_xdp_agent::kernel::Mode;
use ndn_xdp_common::wire::{
    envelope::{ETHERTYPE_IPV4, ETHERTYPE_NDN, Mac},
    tlv,
};

use super::{
    LARGE, NAMES, SMALL, Subject,
    load::{Load, Offer},
    names,
};
use crate::{Agent, Netns, Nfd, Port, Producer, baselines::Baselines, packets};

pub const CONSUMER: Mac = packets::mac(1);
pub const ROUTER: Mac = packets::mac(2);
const ROUTER_UP: Mac = packets::mac(3);
pub const PRODUCER: Mac = packets::mac(4);
/// Not the consumer's own address, so that its IP stack ignores the replies, as it does Ethernet ones.
const UDP_CONSUMER: Mac = packets::mac(5);
/// Each row gets the best of these.
const OFFERS: [Offer; 4] =
    [Offer::inline(16), Offer::inline(64), Offer::inline(256), Offer { window: 256, reads_apart: true }];
pub const REPLIES: &str = "replies/s";

pub fn make_data(name: &[u8]) -> Vec<u8> {
    packets::sized_data(name, if name.windows(5).any(|word| word == b"large") { LARGE } else { SMALL })
}

/// A stand-in for the forwarder that listens as NFD does.
pub fn producer_on(router: &Netns, interface: &str) -> Result<Producer> {
    Ok(Producer::on_ethernet(Port::tap(router, interface)?, ROUTER, Duration::ZERO, make_data))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Veth {
    Plain,
    /// The consumer polls, as `XDP_TX` needs.
    WithVlanOffload,
    /// And the router's XDP sees VLAN tags.
    ForXdpTx,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Face {
    Ethernet,
    Udp,
}

impl std::fmt::Display for Face {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(if *self == Self::Ethernet { "ethernet" } else { "udp" })
    }
}

pub struct Consumer {
    /// Its place among the router's consumers, and the router's interface for it.
    pub number: usize,
    pub interface: String,
    pub port: Port,
    udp_port: Port,
    pub netns: Netns,
}

impl Consumer {
    pub fn join(router: &Netns, number: usize, veth: Veth) -> Result<Self> {
        let netns = Netns::new()?;
        let interface = if number == 0 { "lan".into() } else { format!("lan{}", number + 1) };
        netns.connect(("eth0", CONSUMER), router, (&interface, ROUTER))?;
        if veth != Veth::Plain {
            netns.run("ethtool -K eth0 gro on")?;
        }
        if veth == Veth::ForXdpTx {
            router.run(&format!("ethtool -K {interface} rxvlan off"))?;
        }
        let [own, routers] = udp_ends(number).map(|end| end.ip());
        router.run(&format!("ip address add {routers}/30 dev {interface}"))?;
        router.run(&format!("ip neighbour add {own} lladdr {UDP_CONSUMER} dev {interface}"))?;
        let port = Port::open(&netns, "eth0", ETHERTYPE_NDN)?;
        let udp_port = Port::open(&netns, "eth0", ETHERTYPE_IPV4)?;
        Ok(Self { number, interface, port, udp_port, netns })
    }

    /// The socket that its datagrams reach.
    pub fn routers_socket(&self, router: &Netns) -> Result<UdpSocket> {
        router.enter(|| Ok(UdpSocket::bind(udp_ends(self.number)[1])?))
    }

    pub fn interest(&self, face: Face, name: &[u8]) -> Vec<u8> {
        let [own, routers] = udp_ends(self.number);
        let interest = packets::interest(name);
        match face {
            Face::Ethernet => packets::ethernet(CONSUMER, ROUTER, &interest),
            Face::Udp => packets::udp((UDP_CONSUMER, own), (ROUTER, routers), &interest),
        }
    }

    /// Interests for Data of `size` bytes.
    pub fn load(&self, face: Face, names: impl IntoIterator<Item = Vec<u8>>, size: usize) -> Load<'_> {
        let port = if face == Face::Ethernet { &self.port } else { &self.udp_port };
        Load::new(port, names.into_iter().map(|name| self.interest(face, &name)).collect(), (tlv::DATA, size))
    }

    pub fn small_load(&self) -> Load<'_> {
        self.load(Face::Ethernet, names("small"), SMALL)
    }

    /// The same Interests, which come back as they went.
    pub fn reflected_load(&self) -> Load<'_> {
        let mut load = self.small_load();
        load.reply = (tlv::INTEREST, packets::interest(&super::name("small", 0)).len());
        load
    }
}

/// The consumer's, and the router's.
fn udp_ends(consumer: usize) -> [SocketAddr; 2] {
    [1, 2].map(|host| (Ipv4Addr::new(192, 0, 2, 4 * consumer as u8 + host), 6363).into())
}

/// A consumer on the router's interface `lan`.
pub struct Cable {
    pub consumer: Consumer,
    pub router: Netns,
}

impl Cable {
    pub fn new(veth: Veth) -> Result<Self> {
        let router = Netns::new()?;
        Ok(Self { consumer: Consumer::join(&router, 0, veth)?, router })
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
    pub fn start_agent(&self, subject: &Subject, mode: Mode, arguments: &str, policy: &str) -> Result<Agent> {
        Agent::start(&subject.binary, &self.router, &format!("--iface lan --mode {mode} {arguments}"), policy)
    }

    pub fn start_producer(&self) -> Result<Producer> {
        producer_on(&self.router, "lan")
    }

    pub fn start_udp_producer(&self) -> Result<Producer> {
        Producer::on_udp(self.consumer.routers_socket(&self.router)?, make_data)
    }

    /// Has the router receive its frames on that core, or else on the sender's.
    pub fn steer_to(&self, cpu: Option<usize>) -> Result<()> {
        let mask = cpu.map_or("0".into(), |cpu| format!("{:x}{}", 1_u32 << (cpu % 32), ",00000000".repeat(cpu / 32)));
        self.router.set_in_sysfs("lan/queues/rx-0/rps_cpus", &mask)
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

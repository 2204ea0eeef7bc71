//! Replies a second over a veth, counted at the consumer. Each contender has a link of its own.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Result, ensure};
use ndn_xdp_common::wire::{
    envelope::{ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_NDN, Mac},
    tlv,
};

use super::{
    Figures, LARGE, NAMES, SMALL,
    load::{Load, Offer},
    names,
};
use crate::{
    kernel::{Interface, Kernel, Mode, Sizes},
    lab::{Agent, Netns, Nfd, Port, Producer, Program, packets},
    store::Limits,
};

const CONSUMER: Mac = packets::mac(1);
const ROUTER: Mac = packets::mac(2);
const ROUTER_UP: Mac = packets::mac(3);
const PRODUCER: Mac = packets::mac(4);
/// Not the consumer's own address, so that its IP stack ignores the replies, as it does Ethernet ones.
const UDP_CONSUMER: Mac = packets::mac(5);
/// Each row gets the best of these.
const OFFERS: [Offer; 4] = [
    Offer { window: 16, reads_apart: false },
    Offer { window: 64, reads_apart: false },
    Offer { window: 256, reads_apart: false },
    Offer { window: 256, reads_apart: true },
];
const UNIT: &str = "replies/s";

fn make_data(name: &[u8]) -> Vec<u8> {
    packets::sized_data(name, if name.windows(5).any(|word| word == b"large") { LARGE } else { SMALL })
}

/// A consumer and a router.
struct Link {
    port: Port,
    consumer: Netns,
    router: Netns,
}

impl Link {
    /// With `for_xdp_tx`, the consumer polls and the router sees VLAN tags, as `XDP_TX` needs.
    fn new(for_xdp_tx: bool) -> Result<Self> {
        let (consumer, router) = (Netns::new()?, Netns::new()?);
        consumer.connect(("eth0", CONSUMER), &router, ("lan", ROUTER))?;
        if for_xdp_tx {
            consumer.run("ethtool -K eth0 gro on")?;
            router.run("ethtool -K lan rxvlan off")?;
        }
        Ok(Self { port: Port::open(&consumer, "eth0", ETHERTYPE_NDN)?, consumer, router })
    }

    fn load(&self, kind: &str, size: usize) -> Load<'_> {
        let frame = |name: &Vec<u8>| packets::ethernet(CONSUMER, ROUTER, &packets::interest(name));
        Load { port: &self.port, interests: names(kind).iter().map(frame).collect(), reply: (tlv::DATA, size) }
    }

    /// ndn-xdp with the default policy, before a stand-in that listens as NFD does.
    fn with_ndn_xdp(&self, mode: Mode) -> Result<(Agent, Producer)> {
        let producer = Producer::on_ethernet(Port::tap(&self.router, "lan")?, ROUTER, Duration::ZERO, make_data);
        Ok((
            Agent::start(&std::env::current_exe()?, &self.router, &format!("--iface lan --mode {mode}"), "")?,
            producer,
        ))
    }
}

/// A load, and the producer whose answers are not hits.
struct Contender<'a> {
    row: &'static str,
    load: Load<'a>,
    producer: Option<&'a Producer>,
}

impl Contender<'_> {
    fn warm_up(&self) -> Result<()> {
        for _ in 0..2 {
            self.load.offer(OFFERS[0], Duration::from_secs(10), NAMES)?;
        }
        Ok(())
    }

    fn best_rate(&self, duration: Duration) -> Result<f64> {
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

pub fn measure(rounds: usize, each: Duration, mode: Mode, figures: &mut Figures) -> Result<()> {
    let mirror = Link::new(true)?;
    let _reflector = mirror.router.enter(|| {
        let mut programs = Kernel::load(
            Sizes { limits: Limits { capacity: 1, memory: 0 }, shield_records: 1, pending_sets: 1 },
            false,
            None,
        )?
        .programs;
        Ok(programs.attach_xdp(Program::Reflect, &Interface::named("lan")?, Mode::Native)?)
    })?;
    let mut reflected = mirror.load("small", 0);
    reflected.reply = (tlv::INTEREST, packets::interest(&names("small")[0]).len());

    let plain = Link::new(false)?;
    let (_agent, producer) = plain.with_ndn_xdp(mode)?;
    let (udp_port, udp_producer, datagrams) = udp_face(&plain)?;
    let udp = Load { port: &udp_port, interests: datagrams, reply: (tlv::DATA, SMALL) };

    let roomy = Link::new(true)?;
    let (_roomy_agent, roomy_producer) = roomy.with_ndn_xdp(mode)?;
    let mut padded = roomy.load("small", SMALL);
    padded.interests.iter_mut().for_each(|frame| frame.resize(ETHERNET_HEADER + SMALL, 0));

    let ours = |row, load, producer| Contender { row, load, producer };
    let (nfd_link, upstream, _nfd, nfd_producer);
    let mut contenders = vec![
        ours("reflector", reflected, None),
        ours("ethernet", plain.load("small", SMALL), Some(&producer)),
        ours("ethernet-xdp-tx", padded, Some(&roomy_producer)),
        ours("ethernet-8000", plain.load("large", LARGE), Some(&producer)),
        ours("udp", udp, Some(&udp_producer)),
    ];
    if Nfd::is_installed() {
        (nfd_link, upstream) = (Link::new(false)?, Netns::new()?);
        nfd_link.router.connect(("wan", ROUTER_UP), &upstream, ("eth0", PRODUCER))?;
        nfd_producer = Producer::on_ethernet(Port::tap(&upstream, "eth0")?, PRODUCER, Duration::ZERO, make_data);
        _nfd = Nfd::start(&nfd_link.router)?;
        _nfd.route("/bench", &format!("ether://[{PRODUCER}] local dev://wan"))?;
        for (row, kind, size) in [("nfd", "small", SMALL), ("nfd-8000", "large", LARGE)] {
            let (load, producer) = (nfd_link.load(kind, size), Some(&nfd_producer));
            contenders.push(Contender { row, load, producer });
        }
    }

    contenders.iter().try_for_each(Contender::warm_up)?;
    for _ in 0..rounds {
        for contender in &contenders {
            figures.add(contender.row, UNIT, contender.best_rate(each)?);
        }
    }
    Ok(())
}

/// Gives the consumer's port, the router's UDP producer, and the Interests to send it.
fn udp_face(link: &Link) -> Result<(Port, Producer, Vec<Vec<u8>>)> {
    let address = |host| SocketAddr::from((Ipv4Addr::new(192, 0, 2, host), 6363));
    let (consumer, router) = (address(1), address(2));
    link.router.run(&format!("ip address add {}/24 dev lan", router.ip()))?;
    link.router.run(&format!("ip neighbour add {} lladdr {UDP_CONSUMER} dev lan", consumer.ip()))?;
    let producer = Producer::on_udp(link.router.enter(|| Ok(UdpSocket::bind(router)?))?, make_data)?;
    let frame = |name: &Vec<u8>| packets::udp((UDP_CONSUMER, consumer), (ROUTER, router), &packets::interest(name));
    Ok((Port::open(&link.consumer, "eth0", ETHERTYPE_IPV4)?, producer, names("small").iter().map(frame).collect()))
}

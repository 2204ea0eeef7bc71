//! Consumers and a flooder on one link to a router, with a producer behind it.

use std::{
    net::UdpSocket,
    os::unix::net::UnixListener,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use ndn_xdp_common::wire::{envelope::Mac, tlv};
use tempfile::TempDir;

use crate::{
    Agent, Netns, Nfd, Port, Producer, Worker,
    forwarder::{ETHERNET_MTU, Face, Faces, Forwarder, UdpChannel},
    packets, visits,
    visits::{Address, CONSUMER, ROUTER_DOWN, ROUTER_UDP, Visit},
};

pub const FLOODER: Mac = packets::mac(66);
const ROUTER_UP: Mac = packets::mac(3);
const PRODUCER: Mac = packets::mac(4);
pub const TEN_DAYS_MS: u64 = 864_000_000;
/// How long the producer takes for a name that has `slow` in it.
const SLOW_ANSWER: Duration = Duration::from_secs(2);
/// A forged address that asks twice does so after this many others.
const SECOND_ASK_LAG: u64 = 1000;
const HONEST_RATE: u32 = 200;
/// Long enough for a consumer to be established.
pub const WARM_UP: Duration = Duration::from_millis(2300);
/// How long the consumer waits for its last answers.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Flood {
    /// Interests a second, or as many as one core can send.
    pub rate: Option<u32>,
    pub source: Source,
    pub interests: Interests,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    OneAddress,
    /// Each Interest comes from a new address.
    Forged,
    ForgedUdp,
    /// Each address asks again a little later, as a real one would.
    ForgedTwice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interests {
    Unanswered,
    /// Every other one is for Data that exists.
    Blended,
    /// With a lifetime of ten days.
    LongLived,
    /// The same with a HopLimit of zero, so that the forwarder discards them.
    Discarded,
}

pub struct Network {
    pub outside: Netns,
    pub router: Netns,
    _producers: ([Producer; 2], Netns),
}

pub struct BuiltIn {
    _worker: Worker,
    folder: TempDir,
}

impl BuiltIn {
    /// The part of a policy that points the agent at it.
    pub fn policy(&self) -> String {
        format!("[forwarder]\nsocket = '{}/socket'\n", self.folder.path().display())
    }
}

impl Network {
    /// The producer answers every name that has no `void` in it. UDP consumers are in 10.0.0.0/8, behind a gateway.
    pub fn new() -> Result<Self> {
        let (outside, router, far) = (Netns::new()?, Netns::new()?, Netns::new()?);
        outside.connect(("eth0", CONSUMER), &router, ("lan", ROUTER_DOWN))?;
        router.connect(("wan", ROUTER_UP), &far, ("eth0", PRODUCER))?;
        router.run(&format!("ip address add {}/24 dev lan", ROUTER_UDP.ip()))?;
        router.run(&format!("ip neighbour add 192.0.2.1 lladdr {CONSUMER} dev lan"))?;
        router.run("ip route add 10.0.0.0/8 via 192.0.2.1")?;
        let producer = |is_slow: bool, delay: Duration| {
            let answer = move |name: &[u8]| {
                let has = |word: &[u8]| name.windows(word.len()).any(|window| window == word);
                if has(b"void") || has(b"slow") != is_slow { Vec::new() } else { packets::data(name, 1000, b"") }
            };
            anyhow::Ok(Producer::on_ethernet(Port::tap(&far, "eth0")?, PRODUCER, delay, answer))
        };
        let producers = [producer(false, Duration::from_millis(2))?, producer(true, SLOW_ANSWER)?];
        Ok(Self { outside, router, _producers: (producers, far) })
    }

    pub fn start_forwarder(&self, pit_capacity: usize) -> Result<BuiltIn> {
        let mut faces = Faces::default();
        let folder = TempDir::with_prefix("ndn-xdp-")?;
        for (interface, mac) in [("lan", ROUTER_DOWN), ("wan", ROUTER_UP)] {
            faces.add_port(Port::tap(&self.router, interface)?, mac, ETHERNET_MTU);
        }
        let socket = self.router.enter(|| Ok(UdpSocket::bind(ROUTER_UDP)?))?;
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))?;
        faces.add_channel(UdpChannel { socket, group: None })?;
        let listener = UnixListener::bind(folder.path().join("socket"))?;
        listener.set_nonblocking(true)?;
        faces.listen(listener);
        let forwarder = Forwarder::new(faces, vec![(Vec::new(), Face::Neighbour(1, PRODUCER))]);
        Ok(BuiltIn { _worker: forwarder.with_pit_capacity(pit_capacity).start(), folder })
    }

    pub fn start_nfd(&self) -> Result<Nfd<'_>> {
        let nfd = Nfd::start(&self.router)?;
        nfd.route("/site", &format!("ether://[{PRODUCER}] local dev://wan"))?;
        Ok(nfd)
    }

    pub fn start_agent(&self, binary: &Path, policy: &str) -> Result<Agent> {
        Agent::start(binary, &self.router, "--iface lan --iface wan", policy)
    }

    /// Gives how long each visit waited for its Data. It ends when all are answered, or at `until`.
    pub fn play(&self, visits: &[Visit], until: Duration) -> Result<Vec<Option<Duration>>> {
        visits::play(&self.outside, visits, until, visits::AfterStall::CatchUp)
    }

    /// The same, but a stall of the sender delays the later visits, and makes no burst of them.
    pub fn play_without_bursts(&self, visits: &[Visit], until: Duration) -> Result<Vec<Option<Duration>>> {
        visits::play(&self.outside, visits, until, visits::AfterStall::Resume)
    }

    /// The consumer asks for new names, and never retransmits. Gives the share that was answered.
    pub fn satisfaction(&self, duration: Duration, flood: Option<Flood>) -> Result<f64> {
        let _flooder = flood.map(|flood| self.start_flood(flood, duration + PATIENCE)).transpose()?;
        let count = (duration.as_secs_f64() * f64::from(HONEST_RATE)) as u32;
        let visits = Visit { tries: 1, ..Visit::from(Address::Ethernet(CONSUMER)) }.repeated(count, duration);
        Ok(self.play(&visits, duration + PATIENCE)?.iter().flatten().count() as f64 / f64::from(count))
    }

    pub fn start_flood(&self, Flood { rate, source, interests }: Flood, limit: Duration) -> Result<Worker> {
        let port = Port::for_sending(&self.outside, "eth0")?;
        let began = Instant::now();
        let mut sent = 0_u64;
        let second = if interests == Interests::Blended { "/site/archive" } else { "/site/void" };
        let prefixes = ["/site/void", second].map(packets::name);
        let lifetime = |millis: u64| packets::element(tlv::INTEREST_LIFETIME, &packets::integer(millis));
        let tail = match interests {
            Interests::Unanswered | Interests::Blended => lifetime(2000),
            Interests::LongLived => lifetime(TEN_DAYS_MS),
            Interests::Discarded => [lifetime(TEN_DAYS_MS), packets::element(tlv::HOP_LIMIT, &[0])].concat(),
        };
        Ok(Worker::start(move || {
            let is_ahead = rate.is_some_and(|rate| sent as f64 > began.elapsed().as_secs_f64() * f64::from(rate));
            if is_ahead || began.elapsed() > limit {
                std::thread::sleep(Duration::from_millis(1));
                return Ok(());
            }
            sent += 1;
            let last = packets::element(tlv::GENERIC_COMPONENT, &rand::random::<[u8; 8]>());
            let name = [&prefixes[sent as usize % 2][..], &last].concat();
            let forged = |number: u64| Address::Ethernet(Mac(0x06 | number << 8));
            let from = match source {
                Source::OneAddress => Address::Ethernet(FLOODER),
                Source::Forged => forged(sent),
                Source::ForgedUdp => Address::udp(sent as u32 | 1 << 23, 6363),
                Source::ForgedTwice => forged(sent / 2 + sent % 2 * SECOND_ASK_LAG),
            };
            port.send(&from.frame(&packets::interest_with(&name, &[&packets::nonce(), &tail])))
        }))
    }
}

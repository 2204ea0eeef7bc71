//! A router with one binary's agent on several veths, each of which leads to a consumer.

use std::{path::Path, thread, time::Duration};

use anyhow::{Result, bail};
use aya::programs::{ProgramFd, ProgramInfo};
use ndn_xdp_agent::kernel::{BPF_FS, Mode, Program};
use nix::net::if_::if_nametoindex;

use super::{
    SMALL, Subject,
    cable::{CONSUMER, Consumer, Contender, Face, ROUTER, Veth, make_data, producer_on},
    load::Offer,
    name, names,
};
use crate::{Agent, Netns, Producer, baselines::Frames, packets, wait_for};

/// A policy under which the forwarder need not renew a UDP face during a run.
pub const LARGE_ALLOWANCE: &str = "[faces]\nudp_allowance = '1 TiB'\n";
/// A neighbour that has been answered for this long is no newcomer.
const PROBATION: Duration = Duration::from_millis(2100);

const TRIES_FOR_DROPS: usize = 8;

pub struct Link {
    pub ifindex: u32,
    pub consumer: Consumer,
    /// Stand-ins for the forwarder, on Ethernet and on UDP.
    producers: Vec<Producer>,
}

pub struct Router {
    pub subject: Subject,
    pub agent: Agent,
    pub links: Vec<Link>,
    pub netns: Netns,
}

impl Link {
    /// How many Interests the forwarder's stand-ins have answered.
    pub fn misses(&self) -> u64 {
        self.producers.iter().map(Producer::answered).sum()
    }

    pub fn remove_producers(&mut self) {
        self.producers.clear();
    }
}

impl Router {
    /// Its store has the small Data, and it serves each consumer on both kinds of face.
    pub fn start(subject: &Subject, veths: &[Veth], policy: &str) -> Result<Self> {
        let netns = Netns::new()?;
        let mut links = Vec::new();
        let mut arguments = format!("--mode {}", Mode::Native);
        for (number, &veth) in veths.iter().enumerate() {
            let consumer = Consumer::join(&netns, number, veth)?;
            let udp_producer = Producer::on_udp(consumer.routers_socket(&netns)?, make_data)?;
            let producers = vec![producer_on(&netns, &consumer.interface)?, udp_producer];
            arguments += &format!(" --iface {}", consumer.interface);
            let ifindex = netns.enter(|| Ok(if_nametoindex(consumer.interface.as_str())?))?;
            links.push(Link { ifindex, consumer, producers });
        }
        let agent = Agent::start(&subject.binary, &netns, &arguments, policy)?;
        for link in &links {
            for face in [Face::Ethernet, Face::Udp] {
                Contender::warm("", link.consumer.load(face, names("small"), SMALL), None)?;
            }
        }
        Ok(Self { subject: subject.clone(), agent, links, netns })
    }

    /// Otherwise the routers' consumers would share a flooder's probation.
    pub fn establish_consumers(routers: &[Self]) -> Result<()> {
        thread::sleep(PROBATION);
        for Link { consumer, .. } in routers.iter().flat_map(|router| &router.links) {
            for (face, kind) in [(Face::Ethernet, "hello"), (Face::Udp, "again")] {
                let first = 10 * consumer.number;
                let load = consumer.load(face, (first..first + 10).map(|number| name(kind, number)), SMALL);
                load.offer(Offer::inline(1), PROBATION, 10)?;
            }
        }
        Ok(())
    }

    pub fn program(&self, program: Program) -> Result<ProgramFd> {
        let folder = Path::new(BPF_FS).join("ndn-xdp").join(&self.agent.instance).join("current");
        Ok(ProgramInfo::from_pin(folder.join(program.name()))?.fd()?)
    }

    /// The sum of one group of the counters that `status` shows.
    pub fn counted(&self, group: &str) -> Result<u64> {
        let counters = self.agent.json("status")?["counters"][group].take();
        Ok(counters.as_object().into_iter().flat_map(|group| group.values()).filter_map(|count| count.as_u64()).sum())
    }

    /// Fails unless `work` makes that group of counters rise by `count`, less a few Interests that renew a face.
    ///
    /// A flooder is let in again whenever entries leave the PIT, so drops are measured again if that has happened.
    pub fn expect<T>(&self, count: u64, group: &str, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut counted = 0;
        for _ in 0..if group == "dropped" { TRIES_FOR_DROPS } else { 1 } {
            let before = self.counted(group)?;
            let result = work()?;
            counted = self.counted(group)? - before;
            if is_nearly_all(counted, count) {
                return Ok(result);
            }
        }
        bail!("{} counted {counted} of {count} frames as {group}", self.subject.binary.display())
    }

    /// Has `send` flood until its `count` Interests are dropped, as surely as [`Self::expect`] asks.
    pub fn await_limit(&self, count: u64, mut send: impl FnMut() -> Result<()>) -> Result<()> {
        wait_for(&format!("{} to limit a flood", self.subject.binary.display()), || {
            let before = self.counted("dropped")?;
            send()?;
            Ok(is_nearly_all(self.counted("dropped")? - before, count).then_some(()))
        })
    }
}

fn is_nearly_all(counted: u64, count: u64) -> bool {
    counted >= count - count / 100
}

/// Interests for ever-new names that nobody answers, from a neighbour that is not the consumer.
pub fn flood_interests() -> Result<Frames> {
    let interest = packets::interest_lasting(&name("flood", 0), 3_600_000);
    Frames::like(packets::ethernet(packets::mac(66), ROUTER, &interest), rand::random_range(0..1 << 31), 1 << 30)
}

/// The consumer's Interests for `count` new names from `first`.
pub fn new_interests(first: usize, count: usize, lifetime_ms: u64) -> Result<Frames> {
    let interest = packets::interest_lasting(&name("other", 0), lifetime_ms);
    Frames::like(packets::ethernet(CONSUMER, ROUTER, &interest), first, count)
}

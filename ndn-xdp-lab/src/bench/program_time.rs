//! How long the programs take for one frame. A small program makes each frame and hands it on, so that one system call
//! runs thousands of names.

use std::{thread, time::Duration};

use anyhow::{Ok, Result};
use etherparse::PacketBuilder;
use ndn_xdp_agent::kernel::Program;

use super::{
    NAMES, SMALL, Settings,
    cable::{CONSUMER, Face, PRODUCER, ROUTER, Veth},
    figures::{Figures, Spread},
    name,
    router::{LARGE_ALLOWANCE, Router, flood_interests, new_interests},
};
use crate::{
    Netns,
    baselines::{Baselines, Frames, Hook},
    carry_on, packets, process,
};

/// The router's links: one where `XDP_TX` works, and one where replies go by TC.
const BY_XDP: usize = 0;
const BY_TC: usize = 1;
const HITS: u32 = 8 * NAMES as u32;
const BATCH: usize = 64;
/// The new names that a run of misses has besides those that are then fetched. Together they leave the PIT far from full.
const UNANSWERED: usize = 4 * NAMES;
const FLOOD: u32 = 1_000_000;
/// So few frames of a flood that each is judged.
const TRICKLE: u32 = 4096;
const SINGLE_RUNS: usize = 256;
const PASSES: usize = 5;
/// In which the agent takes what the programs have sent it, and Interests expire.
const PAUSE: Duration = Duration::from_millis(250);

type Times = Vec<(&'static str, f64)>;

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let start = |subject| Router::start(subject, &[Veth::ForXdpTx, Veth::Plain], LARGE_ALLOWANCE);
    let routers = settings.subjects.iter().map(start).collect::<Result<Vec<Router>>>()?;
    Router::establish_consumers(&routers)?;
    let mut timer = Timer::new()?;
    let cpu = process::allowed_cpus()?[0];
    // Fills would evict the names that hit, and a flood would limit the misses, so each has its phase.
    for phase in [Timer::hits, Timer::fetches, Timer::floods] {
        for _ in 0..settings.rounds {
            let mut passes = vec![Vec::new(); routers.len()];
            for _ in 0..PASSES.div_ceil(settings.divisor as usize) {
                for (router, passes) in routers.iter().zip(&mut passes) {
                    carry_on()?;
                    passes.push(router.netns.enter(|| process::pin_to(cpu).and_then(|()| phase(&mut timer, router)))?);
                }
            }
            for (router, passes) in routers.iter().zip(passes) {
                for (index, (row, _)) in passes[0].iter().enumerate() {
                    let median = Spread::of(passes.iter().map(|pass| pass[index].1)).median;
                    figures.add(&router.subject.row(row), "ns", median);
                }
            }
        }
    }
    Ok(())
}

pub struct Timer {
    pub baselines: Baselines,
    next_name: usize,
    _parking: Netns,
}

impl Timer {
    pub fn new() -> Result<Self> {
        let mut baselines = Baselines::load()?;
        let parking = Netns::new()?;
        parking.enter(|| baselines.park_on_loopback())?;
        Ok(Self { baselines, next_name: 0, _parking: parking })
    }

    fn bare(&self) -> Result<f64> {
        Ok(self.baselines.time_of_bare(HITS)?.as_nanos() as f64)
    }

    /// The mean time for a frame, as if the kernel had called the program itself. Also gives the last frame afterwards.
    fn run(&mut self, on: (&Router, usize), program: Program, frames: &Frames, repeat: u32) -> Result<(f64, Vec<u8>)> {
        let hook = if program == Program::Xdp { Hook::Xdp } else { Hook::Tc };
        let router = on.0;
        let ifindex = on.0.links[on.1].ifindex;
        self.baselines.set_frames(frames)?;
        self.baselines.feed(hook, &router.program(program)?)?;
        let (out, time) = self.baselines.run(hook, ifindex, frames, repeat)?;
        self.baselines.feed(hook, &self.baselines.bare(hook)?)?;
        let feeding = self.baselines.run(hook, ifindex, frames, repeat.min(HITS))?.1;
        Ok((time.as_nanos() as f64 - feeding.as_nanos() as f64 + self.bare()?, out))
    }

    /// Fails unless the frames are counted in that group.
    fn time(&mut self, router: &Router, program: Program, frames: &Frames, repeat: u32, group: &str) -> Result<f64> {
        router.expect(repeat.into(), group, || Ok(self.run((router, BY_XDP), program, frames, repeat)?.0))
    }

    /// The same with a system call for each frame, which leaves the CPU's caches and predictors colder.
    fn time_singly(&mut self, router: &Router, frames: &Frames, group: &str) -> Result<f64> {
        let ifindex = router.links[BY_XDP].ifindex;
        let mut means = Vec::new();
        self.baselines.set_frames(frames)?;
        router.expect(SINGLE_RUNS as u64, group, || {
            for program in [router.program(Program::Xdp)?, self.baselines.bare(Hook::Xdp)?] {
                self.baselines.feed(Hook::Xdp, &program)?;
                let times = (0..SINGLE_RUNS).map(|_| Ok(self.baselines.run(Hook::Xdp, ifindex, frames, 1)?.1));
                means.push(times.sum::<Result<Duration>>()?.as_nanos() as f64 / SINGLE_RUNS as f64);
            }
            Ok(means[0] - means[1] + self.bare()?)
        })
    }

    /// The time of both programs. They take turns on batches of names, as under a driver, so TC finds in the CPU's caches
    /// what XDP has just read.
    fn time_by_tc(&mut self, router: &Router, face: Face) -> Result<f64> {
        let ifindex = router.links[BY_TC].ifindex;
        let interests = hits(router, BY_TC, face, NAMES)?;
        let mut handed = interests.clone();
        handed.sample = self.run((router, BY_TC), Program::Xdp, &interests, 1)?.1;
        let ours = [router.program(Program::Xdp)?, router.program(Program::Reply)?];
        let bare = [self.baselines.bare(Hook::Xdp)?, self.baselines.bare(Hook::Tc)?];
        let mut means = Vec::new();
        router.expect(HITS.into(), "served", || {
            for [xdp, tc] in [&ours, &bare] {
                self.baselines.feed(Hook::Xdp, xdp)?;
                self.baselines.feed(Hook::Tc, tc)?;
                let batches: Vec<(Frames, Frames)> = interests.batches(BATCH).zip(handed.batches(BATCH)).collect();
                let mut total = Duration::ZERO;
                let count = HITS as usize / BATCH;
                for (interests, handed) in batches.iter().cycle().take(count) {
                    for (hook, frames) in [(Hook::Xdp, interests), (Hook::Tc, handed)] {
                        self.baselines.set_frames(frames)?;
                        total += self.baselines.run(hook, ifindex, frames, BATCH as u32)?.1;
                    }
                }
                means.push(total.as_nanos() as f64 / count as f64);
            }
            Ok(means[0] - means[1] + 2.0 * self.bare()?)
        })
    }

    fn hits(&mut self, router: &Router) -> Result<Times> {
        let mut tcp = Vec::new();
        let cable = PacketBuilder::ethernet2(CONSUMER.octets(), ROUTER.octets());
        cable.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).tcp(40000, 443, 1, 1024).write(&mut tcp, &[0; 64])?;
        let mut other = hits(router, BY_XDP, Face::Udp, 1)?;
        let one_name = hits(router, BY_XDP, Face::Ethernet, 1)?;
        other.sample = tcp;
        let mut hit = |face| self.time(router, Program::Xdp, &hits(router, BY_XDP, face, NAMES)?, HITS, "served");
        Ok(vec![
            ("hit", hit(Face::Ethernet)?),
            ("udp-hit", hit(Face::Udp)?),
            ("tc-hit", self.time_by_tc(router, Face::Ethernet)?),
            ("udp-tc-hit", self.time_by_tc(router, Face::Udp)?),
            ("hit-repeated", self.time(router, Program::Xdp, &one_name, HITS, "served")?),
            ("hit-one-name", self.time_singly(router, &one_name, "served")?),
            ("bare", self.bare()?),
            ("non-ndn", self.run((router, BY_XDP), Program::Xdp, &other, HITS)?.0),
        ])
    }

    fn new_names(&mut self, count: usize) -> usize {
        self.next_name += count;
        self.next_name - count
    }

    /// The four frames that fetch each of many new names through the forwarder.
    fn fetches(&mut self, router: &Router) -> Result<Times> {
        let first = self.new_names(NAMES + UNANSWERED);
        let repeat = NAMES as u32;
        let name = name("other", 0);
        let interest = packets::interest(&name);
        let data = packets::sized_unverifiable_data(&name, SMALL);
        let frames = |from, to, packet: &[u8]| Frames::like(packets::ethernet(from, to, packet), first, NAMES);
        let misses = new_interests(first, NAMES + UNANSWERED, 200)?;
        let miss = self.time(router, Program::Xdp, &misses, (NAMES + UNANSWERED) as u32, "missed")?;
        let upstream = self.run((router, BY_XDP), Program::Learn, &frames(ROUTER, PRODUCER, &interest)?, repeat)?.0;
        let arriving = self.time(router, Program::Xdp, &frames(PRODUCER, ROUTER, &data)?, repeat, "passed")?;
        let leaving = self.time(router, Program::Learn, &frames(ROUTER, CONSUMER, &data)?, repeat, "egress")?;
        thread::sleep(PAUSE);
        let singles = new_interests(self.new_names(SINGLE_RUNS), SINGLE_RUNS, 100)?;
        let retransmissions = new_interests(self.new_names(1), 1, 100)?;
        Ok(vec![
            ("miss", miss),
            ("miss-repeated", self.time(router, Program::Xdp, &retransmissions, HITS, "missed")?),
            ("miss-single-runs", self.time_singly(router, &singles, "missed")?),
            ("interest-egress", upstream),
            ("data-ingress", arriving),
            ("data-egress", leaving),
        ])
    }

    fn floods(&mut self, router: &Router) -> Result<Times> {
        let frames = flood_interests()?;
        router.await_limit(HITS.into(), || self.run((router, BY_XDP), Program::Xdp, &frames, HITS).map(drop))?;
        thread::sleep(PAUSE);
        Ok(vec![
            ("drop-judged", self.time(router, Program::Xdp, &frames, TRICKLE, "dropped")?),
            ("drop", self.time(router, Program::Xdp, &frames, FLOOD, "dropped")?),
        ])
    }
}

fn hits(router: &Router, link: usize, face: Face, count: usize) -> Result<Frames> {
    Frames::like(router.links[link].consumer.interest(face, &name("small", 0)), 0, count)
}

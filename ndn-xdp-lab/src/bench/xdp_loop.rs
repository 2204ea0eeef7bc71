//! Replies a second as on a NIC. The consumer is an XDP program that turns each reply into the next Interest, so that
//! frames never become socket buffers.

use std::{
    sync::{Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ndn_xdp_common::wire::envelope::MIN_FRAME;

use super::{
    NAMES, SMALL, Settings,
    cable::{Cable, Consumer, Face, REPLIES, Veth},
    figures::Figures,
    large_store, name,
    router::{LARGE_ALLOWANCE, Router, flood_interests},
};
use crate::{
    Port,
    baselines::{Baselines, Frames},
    packets, process,
};

const LARGE_STORE: usize = 1_000_000;
/// The Interests that circle on each link.
const IN_FLIGHT: usize = 128;
/// Ends a loop that nobody stops. No core is as fast.
const MOST_A_SECOND: f64 = 50e6;
/// Two links for two cores, and one that has VLAN offload on, as most NICs have.
const VETHS: [Veth; 3] = [Veth::ForXdpTx, Veth::ForXdpTx, Veth::WithVlanOffload];

/// A consumer's program, on its end of a link.
struct Asker<'a> {
    consumer: &'a Consumer,
    baselines: Mutex<Baselines>,
}

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let cpus = process::allowed_cpus()?;
    let mirror = Cable::new(Veth::ForXdpTx)?;
    let reflected = [&mirror.consumer, &Consumer::join(&mirror.router, 1, Veth::ForXdpTx)?];
    let _reflectors = [mirror.with_reflector("lan")?, mirror.with_reflector("lan2")?];
    let reflected = [Asker::on(reflected[0])?, Asker::on(reflected[1])?];
    let mut routers = Vec::new();
    for subject in &settings.subjects {
        routers.push((NAMES, Router::start(subject, &VETHS, LARGE_ALLOWANCE)?));
        if settings.most_names >= LARGE_STORE {
            let router =
                Router::start(subject, &VETHS[..2], &format!("{LARGE_ALLOWANCE}[store]\ncapacity = {LARGE_STORE}"))?;
            large_store::fill(&router.netns, &router.links[0].consumer, &router.agent, NAMES..LARGE_STORE)?;
            routers.push((LARGE_STORE, router));
        }
    }
    let askers = routers.iter().map(|(_, router)| router.links.iter().map(|link| Asker::on(&link.consumer)).collect());
    let askers: Vec<Vec<Asker>> = askers.collect::<Result<_>>()?;

    for _ in 0..settings.rounds {
        for (cores, suffix) in [(1, ""), (2, "-two-cores")].into_iter().take(cpus.len()) {
            let rate = circle(&reflected[..cores], &cpus, (Face::Ethernet, NAMES, MIN_FRAME), settings.each, || 0)?;
            figures.add(&format!("loop-reflector{suffix}"), REPLIES, rate);
            for face in [Face::Ethernet, Face::Udp] {
                for ((names, router), askers) in routers.iter().zip(&askers) {
                    let misses = || router.links.iter().map(|link| link.misses()).sum();
                    let mut add = |row: String, askers| -> Result<()> {
                        let rate = circle(askers, &cpus, (face, *names, SMALL), settings.each, misses)?;
                        figures.add(&router.subject.row(&row), REPLIES, rate);
                        Ok(())
                    };
                    let size = if *names == NAMES { String::new() } else { format!("-{names}") };
                    add(format!("loop-{face}{size}{suffix}"), &askers[..cores])?;
                    if cores == 1 && *names == NAMES {
                        add(format!("loop-{face}-vlan-offload"), &askers[2..])?;
                    }
                }
            }
        }
    }
    routers[0].1.agent.load("")?;
    for _ in 0..settings.rounds {
        let misses = || routers[0].1.links[0].misses();
        let rate = circle(&askers[0][..1], &cpus, (Face::Udp, NAMES, SMALL), settings.each, misses)?;
        figures.add("loop-udp-default-allowance", REPLIES, rate);
    }
    drop(askers);
    routers.retain(|(names, _)| *names == NAMES);
    flood(settings, routers.into_iter().map(|(_, router)| router).collect(), cpus[0], figures)
}

impl<'a> Asker<'a> {
    fn on(consumer: &'a Consumer) -> Result<Self> {
        let mut baselines = Baselines::load()?;
        consumer.netns.enter(|| baselines.ask_on("eth0"))?;
        Ok(Self { consumer, baselines: baselines.into() })
    }

    /// The loop runs on the core that starts it.
    fn replies_a_second(&self, (face, names, reply_len): (Face, usize, usize), time: Duration) -> Result<f64> {
        let mut baselines = self.baselines.lock().unwrap_or_else(PoisonError::into_inner);
        let interests = Frames::like(self.consumer.interest(face, &name("small", 0)), 0, names)?;
        let (replies, time) = run_loop(&mut baselines, &self.consumer.port, (&interests, reply_len), time)?;
        Ok(replies as f64 / time.as_secs_f64())
    }
}

/// Seeds a loop through `port`. Gives how many frames it made, and in what time.
fn run_loop(
    baselines: &mut Baselines,
    port: &Port,
    (frames, reply_len): (&Frames, usize),
    time: Duration,
) -> Result<(u64, Duration)> {
    // A veth's buffer is only as large as the frame that it was made for.
    let mut seed = frames.sample.clone();
    seed.resize(seed.len() + SMALL, 0);
    let before = baselines.made()?;
    let began = Instant::now();
    baselines.ask(frames, reply_len, (MOST_A_SECOND * (time.as_secs_f64() + 1.0)) as u64)?;
    (0..IN_FLIGHT).try_for_each(|_| port.send(&seed))?;
    thread::sleep(time.saturating_sub(began.elapsed()));
    baselines.ask(frames, reply_len, 0)?;
    let made = baselines.made()? - before;
    ensure!(made > 2 * IN_FLIGHT as u64, "a loop of frames has died");
    Ok((made, began.elapsed()))
}

/// Runs each asker's loop on a core of its own. Gives the replies a second that are not among the `misses`.
fn circle(
    askers: &[Asker<'_>],
    cpus: &[usize],
    load: (Face, usize, usize),
    time: Duration,
    misses: impl Fn() -> u64,
) -> Result<f64> {
    let before = misses();
    let run = |core: usize| process::pin_to(cpus[core]).and_then(|()| askers[core].replies_a_second(load, time));
    let rate: f64 = process::side_by_side(askers.len(), run)?.iter().sum();
    Ok(rate - (misses() - before) as f64 / time.as_secs_f64())
}

struct Flooder {
    baselines: Baselines,
    port: Port,
}

impl Flooder {
    fn beside(consumer: &Consumer) -> Result<Self> {
        let mut baselines = Baselines::load()?;
        let netns = &consumer.netns;
        netns.connect(("out", packets::mac(7)), netns, ("in", packets::mac(8)))?;
        netns.enter(|| baselines.flood_on("in", ["out", "eth0"]))?;
        Ok(Self { baselines, port: Port::for_sending(netns, "out")? })
    }

    /// One core makes the flood and receives it.
    fn flood(&mut self, cpu: usize, time: Duration) -> Result<(u64, Duration)> {
        let run = || {
            process::pin_to(cpu)?;
            run_loop(&mut self.baselines, &self.port, (&flood_interests()?, MIN_FRAME), time)
        };
        thread::scope(|scope| scope.spawn(run).join().expect("a flooder does not panic"))
    }
}

fn flood(settings: &Settings, mut routers: Vec<Router>, cpu: usize, figures: &mut Figures) -> Result<()> {
    const UNIT: &str = "drops/s";
    let sink = Cable::new(Veth::ForXdpTx)?;
    let mut dropper = Baselines::load()?;
    sink.router.enter(|| dropper.drop_on("lan"))?;
    let mut bare = Flooder::beside(&sink.consumer)?;
    let mut flooders = Vec::new();
    for router in &mut routers {
        router.links[0].remove_producers();
        let mut flooder = Flooder::beside(&router.links[0].consumer)?;
        router.await_limit(1, || flooder.flood(cpu, settings.each).map(drop))?;
        flooders.push(flooder);
    }
    for _ in 0..settings.rounds {
        let (frames, time) = bare.flood(cpu, settings.each)?;
        figures.add("loop-flood-bare", UNIT, frames as f64 / time.as_secs_f64());
        for (router, flooder) in routers.iter().zip(&mut flooders) {
            let before = router.counted("dropped")?;
            let time = flooder.flood(cpu, settings.each)?.1;
            let rate = (router.counted("dropped")? - before) as f64 / time.as_secs_f64();
            figures.add(&router.subject.row("loop-flood"), UNIT, rate);
        }
    }
    Ok(())
}

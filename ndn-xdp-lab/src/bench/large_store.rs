//! Stores too large for the CPU's caches: how fast they fill and answer, and what the agent costs when idle.

use std::{
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rand::seq::SliceRandom;

use super::{
    NAMES, SMALL, Settings,
    cable::{CONSUMER, Cable, Consumer, Contender, Face, REPLIES, ROUTER, Veth, make_data},
    figures::Figures,
    name,
};
use crate::{Agent, Netns, Port, packets, port::Batches, wait_for};

const STORES: [(&str, usize); 3] = [("store-4096", NAMES), ("store-100000", 100_000), ("store-1000000", 1_000_000)];
/// Packets that are sent at full speed to measure fills: seven times what the ring buffer holds.
const BURST: usize = 100_000;
/// And so few that it cannot overflow.
const SIP: usize = 10_000;
/// Takes in each of the agent's timers.
const IDLE_TIME: Duration = Duration::from_secs(2);

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let mut routers = Vec::new();
    for (row, count) in STORES.into_iter().filter(|store| store.1 <= settings.most_names) {
        let cable = Cable::new(Veth::Plain)?;
        let agent = cable.start_agent(settings.ours(), settings.mode, "", &format!("[store]\ncapacity = {count}"))?;
        for rate in fill(&cable.router, &cable.consumer, &agent, 0..count)? {
            figures.add("fills", "a second", rate);
        }
        routers.push((row, count, cable.start_producer()?, agent, cable));
    }
    let mut contenders = Vec::new();
    for (row, count, producer, _, cable) in &routers {
        let mut numbers: Vec<usize> = (0..*count).collect();
        numbers.shuffle(&mut rand::rng());
        let load = cable.consumer.load(Face::Ethernet, numbers.into_iter().map(|number| name("small", number)), SMALL);
        contenders.push(Contender::warm(row, load, Some(producer))?);
    }
    for _ in 0..settings.rounds {
        for contender in &contenders {
            figures.add(contender.row, REPLIES, contender.best_rate(settings.each)?);
        }
    }

    let largest = &routers.last().context("no store is that small")?.3.process;
    for _ in 0..settings.rounds {
        let before = largest.cpu_time()?;
        thread::sleep(IDLE_TIME);
        figures.add("idle", "% of a core", 100.0 * (largest.cpu_time()? - before).div_duration_f64(IDLE_TIME));
    }
    Ok(())
}

/// Sends Data out of the router, as a forwarder would, until the store has all these names, after those below them. Gives
/// the fills a second in each whole burst.
pub fn fill(router: &Netns, consumer: &Consumer, agent: &Agent, numbers: Range<usize>) -> Result<Vec<f64>> {
    let port = Port::for_sending(router, &consumer.interface)?;
    let mut batches = Batches::new(&port);
    // Gives the number of entries, once the agent has taken all that the kernel offered.
    let mut send = |frames: &[Vec<u8>]| {
        batches.send_all(frames)?;
        wait_for("the agent to catch up", || {
            let counters = agent.json("status")?["counters"].take();
            let count = |group: &str, counter: &str| counters[group][counter].as_u64().unwrap_or(0) as usize;
            let taken: usize = ["stored", "renewed", "refused"].map(|fate| count("fills", fate)).iter().sum();
            Ok((taken >= count("egress", "offered")).then_some(count("fills", "stored")))
        })
    };
    let mut stored = numbers.start;
    let mut rates = Vec::new();
    for start in numbers.clone().step_by(BURST) {
        let frame = |number: usize| packets::ethernet(ROUTER, CONSUMER, &make_data(&name("small", number)));
        let frames: Vec<Vec<u8>> = (start..numbers.end.min(start + BURST)).map(frame).collect();
        let began = Instant::now();
        let before = stored;
        stored = send(&frames)?;
        if frames.len() == BURST {
            rates.push((stored - before) as f64 / began.elapsed().as_secs_f64());
        }
        if stored - before < frames.len() {
            for sip in frames.chunks(SIP) {
                stored = send(sip)?;
            }
        }
    }
    let mut unasked = Batches::new(&consumer.port);
    while unasked.receive(|_| {})? > 0 {}
    Ok(rates)
}

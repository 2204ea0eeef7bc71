//! What one hit costs in time and in CPU, and what we cost the traffic that we cannot answer.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use ndn_xdp_agent::kernel::Mode;
use nix::unistd::Pid;

use super::{
    SMALL, Settings,
    cable::{Cable, Contender, Face, REPLIES, Veth, make_data},
    figures::Figures,
    load::{Load, Offer},
    name, names,
};
use crate::{NdnRs, Netns, Nfd, process};

const OFFER: Offer = Offer::inline(64);
/// More than either store holds by default, so that both replace entries, as they do in the long run.
const WARM_UP_MISSES: usize = 70_000;
const MISSES_IN_TURN: usize = 2500;
const TURNS: usize = 4;

pub fn measure_hits(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let (cable, threaded, nfd_link) = (Cable::new(Veth::Plain)?, Cable::new(Veth::Plain)?, Cable::new(Veth::Plain)?);
    let agents = [
        cable.start_agent(settings.ours(), settings.mode, "", "")?,
        threaded.start_agent(settings.ours(), Mode::Native, "", "")?,
    ];
    let producers = [cable.start_producer()?, threaded.start_producer()?];
    let ours = Contender::warm("round-trip", cable.consumer.small_load(), Some(&producers[0]))?;
    let apart = Contender::warm("cpu-per-hit", threaded.consumer.small_load(), Some(&producers[1]))?;
    let poller = poll_on_a_thread(&threaded.router).inspect_err(|error| eprintln!("cpu-per-hit is skipped: {error:#}"));
    let nfd = Nfd::is_installed().then(|| nfd_link.start_nfd()).transpose()?;
    let theirs = nfd.as_ref().map(|it| Contender::warm("round-trip-nfd", nfd_link.consumer.small_load(), Some(&it.1)));
    let theirs = theirs.transpose()?;
    let _udp_producer = threaded.start_udp_producer()?;
    let ndn_rs_link = Cable::new(Veth::Plain)?;
    let over_udp = Contender::warm("cpu-per-hit-udp", threaded.consumer.load(Face::Udp, names("small"), SMALL), None)?;
    let ndn_rs = NdnRs::is_installed().then(|| NdnRs::start(&ndn_rs_link.router, make_data)).transpose()?;
    let warm_ndn_rs = |ndn_rs: &NdnRs| -> Result<(Pid, Contender<'_>)> {
        let load = ndn_rs_link.consumer.load(Face::Udp, names("small"), SMALL);
        Ok((ndn_rs.process.pid(), Contender::warm("cpu-per-hit-ndn-rs", load, None)?))
    };
    let rival = ndn_rs.as_ref().map(warm_ndn_rs).transpose()?;

    for _ in 0..settings.rounds {
        for (contender, tail) in [(Some(&ours), "round-trip-99"), (theirs.as_ref(), "round-trip-99-nfd")] {
            let Some(Contender { row, load, .. }) = contender else { continue };
            let times = load.round_trips(settings.each)?;
            figures.add(row, "us", times[times.len() / 2].as_secs_f64() * 1e6);
            figures.add(tail, "us", times[times.len() * 99 / 100].as_secs_f64() * 1e6);
        }
        if let Ok(poller) = poller {
            for Contender { row, load, .. } in [&apart, &over_udp] {
                figures.add(row, "ns", cpu_per_reply(load, &[poller, agents[1].process.pid()], settings)?);
            }
        }
        if let Some((process, Contender { row, load, .. })) = &rival {
            figures.add(row, "ns", cpu_per_reply(load, &[*process], settings)?);
        }
        if let Some(((nfd, ..), theirs)) = nfd.as_ref().zip(theirs.as_ref()) {
            figures.add("cpu-per-hit-nfd", "ns", cpu_per_reply(&theirs.load, &[nfd.process.pid()], settings)?);
        }
    }
    Ok(())
}

fn cpu_per_reply(load: &Load<'_>, processes: &[Pid], settings: &Settings) -> Result<f64> {
    let used = || processes.iter().copied().map(process::cpu_time).sum::<Result<Duration>>();
    let before = used()?;
    let (replies, _) = load.offer(Offer::inline(256), 2 * settings.each, usize::MAX)?;
    ensure!(replies > 0, "a sender got no replies");
    Ok((used()? - before).as_nanos() as f64 / replies as f64)
}

/// The programs run in whichever thread sends a frame. This gives them one whose time can be read.
fn poll_on_a_thread(router: &Netns) -> Result<Pid> {
    let pollers = || -> Result<Vec<Pid>> {
        let all = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_poller = |pid: &i32| fs::read(format!("/proc/{pid}/comm")).is_ok_and(|it| it.starts_with(b"napi/lan-"));
        Ok(all.filter(is_poller).map(Pid::from_raw).collect())
    };
    let before = pollers()?;
    router.set_in_sysfs("lan/threaded", "1")?;
    pollers()?.into_iter().find(|pid| !before.contains(pid)).context("the kernel's threads cannot be seen from here")
}

pub fn measure_misses(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let cables = [Cable::new(Veth::Plain)?, Cable::new(Veth::Plain)?];
    let _forwarders = [cables[0].start_nfd()?, cables[1].start_nfd()?];
    let _agent = cables[1].start_agent(settings.ours(), settings.mode, "--iface wan", "")?;
    let mut numbers = 0..;
    let mut ask = |cable: &Cable, count: usize| {
        let names = numbers.by_ref().take(count).map(|number| name("small", number));
        cable.consumer.load(Face::Ethernet, names, SMALL).offer(OFFER, Duration::from_mins(1), count)
    };
    cables.iter().try_for_each(|cable| ask(cable, WARM_UP_MISSES / settings.divisor as usize).map(drop))?;
    for _ in 0..settings.rounds {
        let mut totals = [(0, Duration::ZERO); 2];
        for (index, cable) in cables.iter().enumerate().cycle().take(2 * TURNS) {
            let (replies, time) = ask(cable, MISSES_IN_TURN / settings.divisor as usize)?;
            totals[index] = (totals[index].0 + replies, totals[index].1 + time);
        }
        for (row, (replies, time)) in ["all-miss-nfd", "all-miss"].into_iter().zip(totals) {
            figures.add(row, REPLIES, replies as f64 / time.as_secs_f64());
        }
    }
    Ok(())
}

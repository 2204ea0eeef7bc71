//! Replies a second to a consumer's socket: with us in front of NFD, and from each forwarder alone.

use anyhow::Result;

use super::{
    LARGE, SMALL, Settings,
    cable::{Cable, Contender, Face, REPLIES, Veth, make_data},
    figures::Figures,
    names,
};
use crate::{NdnRs, Nfd, Producer, process};

const LOADS: [(Face, &str, &str, usize); 4] = [
    (Face::Ethernet, "ethernet", "small", SMALL),
    (Face::Udp, "udp", "small", SMALL),
    (Face::Ethernet, "ethernet-8000", "large", LARGE),
    (Face::Udp, "udp-8000", "large", LARGE),
];

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let cables = settings.subjects.iter().map(|_| Cable::new(Veth::Plain)).collect::<Result<Vec<Cable>>>()?;
    let (nfd_link, ndn_rs_link) = (Cable::new(Veth::Plain)?, Cable::new(Veth::Plain)?);
    let forwarders = cables.iter().map(Cable::start_nfd).collect::<Result<Vec<_>>>()?;
    let (mut agents, mut ours) = (Vec::new(), Vec::new());
    for ((subject, cable), (nfd, producer, _)) in settings.subjects.iter().zip(&cables).zip(&forwarders) {
        agents.push(cable.start_agent(subject, settings.mode, "--iface wan", &Nfd::policy(nfd))?);
        ours.push(warm(cable, producer, if ours.is_empty() { &LOADS } else { &LOADS[..2] })?);
    }
    let (_nfd, producer, _upstream) = nfd_link.start_nfd()?;
    let ndn_rs = NdnRs::is_installed().then(|| NdnRs::start(&ndn_rs_link.router, make_data)).transpose()?;
    let mut peers = vec![("nfd", warm(&nfd_link, &producer, &LOADS)?)];
    if let Some(ndn_rs) = &ndn_rs {
        peers.push(("ndn-rs", warm(&ndn_rs_link, &ndn_rs.producer, &LOADS[1..2])?));
    }

    let cpus = process::allowed_cpus()?;
    for _ in 0..settings.rounds {
        for (subject, contenders) in settings.subjects.iter().zip(&ours) {
            for contender in contenders {
                let row = subject.row(&format!("socket-{}", contender.row));
                figures.add(&row, REPLIES, contender.best_rate(settings.each)?);
            }
        }
        if let [sender, router, ..] = cpus[..] {
            cables[0].steer_to(Some(router))?;
            for contender in &ours[0] {
                let run = |_| process::pin_to(sender).and_then(|()| contender.best_rate(settings.each));
                figures.add(&format!("own-core-{}", contender.row), REPLIES, process::side_by_side(1, run)?[0]);
            }
            cables[0].steer_to(None)?;
        }
        for (peer, contenders) in &peers {
            for contender in contenders {
                figures.add(&format!("{peer}-{}", contender.row), REPLIES, contender.best_rate(settings.each)?);
            }
        }
    }
    Ok(())
}

fn warm<'a>(
    cable: &'a Cable,
    producer: &'a Producer,
    loads: &[(Face, &'static str, &str, usize)],
) -> Result<Vec<Contender<'a>>> {
    let warm = |&(face, row, kind, size): &(Face, &'static str, &str, usize)| {
        Contender::warm(row, cable.consumer.load(face, names(kind), size), Some(producer))
    };
    loads.iter().map(warm).collect()
}

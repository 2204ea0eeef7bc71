//! Replies a second over a veth, counted at the consumer. Each contender has a link of its own.

use anyhow::Result;
use ndn_xdp_agent::kernel::Mode;
use ndn_xdp_common::wire::envelope::ETHERNET_HEADER;

use super::{
    LARGE, SMALL, Settings,
    cable::{Cable, Contender, Face, REPLIES, Veth},
    figures::Figures,
    load::Load,
    names,
};
use crate::Nfd;

pub fn measure(settings: &Settings, figures: &mut Figures) -> Result<()> {
    let mirror = Cable::new(Veth::ForXdpTx)?;
    let plain = Cable::new(Veth::Plain)?;
    let roomy = Cable::new(Veth::ForXdpTx)?;
    let _reflector = mirror.with_reflector("lan")?;
    let _agents = [
        plain.start_agent(settings.ours(), settings.mode, "", "")?,
        roomy.start_agent(settings.ours(), Mode::Native, "", "")?,
    ];
    let producer = plain.start_producer()?;
    let roomy_producer = roomy.start_producer()?;
    let udp_producer = plain.start_udp_producer()?;
    let nfd_link = Cable::new(Veth::Plain)?;
    let nfd = Nfd::is_installed().then(|| nfd_link.start_nfd()).transpose()?;

    let mut contenders = vec![
        Contender::warm("reflector", mirror.consumer.reflected_load(), None)?,
        Contender::warm("reflector-padded", padded(mirror.consumer.reflected_load()), None)?,
        Contender::warm("ethernet", plain.consumer.small_load(), Some(&producer))?,
        Contender::warm("ethernet-xdp-tx", padded(roomy.consumer.small_load()), Some(&roomy_producer))?,
        Contender::warm("ethernet-8000", plain.consumer.load(Face::Ethernet, names("large"), LARGE), Some(&producer))?,
        Contender::warm("udp", plain.consumer.load(Face::Udp, names("small"), SMALL), Some(&udp_producer))?,
    ];
    if let Some((_, producer, _)) = &nfd {
        for (row, kind, size) in [("nfd", "small", SMALL), ("nfd-8000", "large", LARGE)] {
            contenders.push(Contender::warm(
                row,
                nfd_link.consumer.load(Face::Ethernet, names(kind), size),
                Some(producer),
            )?);
        }
    }
    for _ in 0..settings.rounds {
        for contender in &contenders {
            figures.add(contender.row, REPLIES, contender.best_rate(settings.each)?);
        }
    }
    Ok(())
}

/// A veth's buffer cannot grow, so `XDP_TX` needs Interests as long as their replies.
fn padded(mut load: Load<'_>) -> Load<'_> {
    load.interests.iter_mut().for_each(|frame| frame.resize(ETHERNET_HEADER + SMALL, 0));
    load
}

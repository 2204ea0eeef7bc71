//! Replies a second over a veth, counted at the consumer. Each contender has a link of its own.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use ndn_xdp_common::wire::{
    envelope::{ETHERNET_HEADER, ETHERTYPE_IPV4, Mac},
    tlv,
};

use super::{
    LARGE, SMALL, Settings,
    cable::{Cable, Contender, REPLIES, ROUTER, Veth, make_data},
    figures::Figures,
    load::Load,
    names,
};
use crate::{Nfd, Port, Producer, packets};

/// Not the consumer's own address, so that its IP stack ignores the replies, as it does Ethernet ones.
const UDP_CONSUMER: Mac = packets::mac(5);

pub fn measure(settings: Settings, figures: &mut Figures) -> Result<()> {
    let (mirror, plain, roomy) = (Cable::new(Veth::ForXdpTx)?, Cable::new(Veth::Plain)?, Cable::new(Veth::ForXdpTx)?);
    let _reflector = mirror.with_reflector("lan")?;
    let _agents = [plain.start_agent(settings.mode, "", "")?, roomy.start_agent(settings.mode, "", "")?];
    let (producer, roomy_producer) = (plain.start_producer()?, roomy.start_producer()?);
    let (udp_port, udp_producer, datagrams) = udp_face(&plain)?;
    let nfd_link = Cable::new(Veth::Plain)?;
    let nfd = Nfd::is_installed().then(|| nfd_link.start_nfd()).transpose()?;

    let mut contenders = vec![
        Contender::warm("reflector", mirror.consumer.reflected_load(), None)?,
        Contender::warm("reflector-padded", padded(mirror.consumer.reflected_load()), None)?,
        Contender::warm("ethernet", plain.consumer.small_load(), Some(&producer))?,
        Contender::warm("ethernet-xdp-tx", padded(roomy.consumer.small_load()), Some(&roomy_producer))?,
        Contender::warm("ethernet-8000", plain.consumer.load(names("large"), LARGE), Some(&producer))?,
        Contender::warm("udp", Load::new(&udp_port, datagrams, (tlv::DATA, SMALL)), Some(&udp_producer))?,
    ];
    if let Some((_, producer, _)) = &nfd {
        for (row, kind, size) in [("nfd", "small", SMALL), ("nfd-8000", "large", LARGE)] {
            contenders.push(Contender::warm(row, nfd_link.consumer.load(names(kind), size), Some(producer))?);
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

/// Gives the consumer's port, the router's UDP producer, and the Interests to send it.
fn udp_face(cable: &Cable) -> Result<(Port, Producer, Vec<Vec<u8>>)> {
    let address = |host| SocketAddr::from((Ipv4Addr::new(192, 0, 2, host), 6363));
    let (consumer, router) = (address(1), address(2));
    cable.router.run(&format!("ip address add {}/24 dev lan", router.ip()))?;
    cable.router.run(&format!("ip neighbour add {} lladdr {UDP_CONSUMER} dev lan", consumer.ip()))?;
    let producer = Producer::on_udp(cable.router.enter(|| Ok(UdpSocket::bind(router)?))?, make_data)?;
    let frame = |name: &Vec<u8>| packets::udp((UDP_CONSUMER, consumer), (ROUTER, router), &packets::interest(name));
    Ok((
        Port::open(&cable.consumer.netns, "eth0", ETHERTYPE_IPV4)?,
        producer,
        names("small").iter().map(frame).collect(),
    ))
}

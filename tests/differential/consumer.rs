//! The consumer's end of each face. It takes only what the forwarder's own peers would.

use std::{
    net::{SocketAddr, UdpSocket},
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use super::deployments::{BARRED_PORT, Deployment};
use crate::support::{
    decode::{Fields, packet_in, reassemble},
    testbed::PATIENCE,
    *,
};

enum Transport {
    /// The port, the destination of Interests, the source and destination of answers, and the MTU.
    Ethernet(Port, Mac, [Mac; 2], usize),
    /// The socket that receives, the one that sends, and where to.
    Udp(UdpSocket, UdpSocket, SocketAddr),
}

pub struct Face {
    transport: Transport,
    /// Whether the forwarder is to hear what is sent on it.
    pub is_heard: bool,
    /// Where its first answer came from. Every other must come from there too.
    source: Option<SocketAddr>,
}

pub struct Answer {
    pub token: Vec<u8>,
    pub data: Vec<u8>,
}

impl Face {
    pub fn all(site: &Deployment) -> Vec<Self> {
        let mut faces = Vec::new();
        let mut add = |transport, is_heard| faces.push(Self { transport, is_heard, source: None });
        let udp = |remote: SocketAddr, port: u16| {
            let any = if remote.is_ipv4() { "0.0.0.0" } else { "[::]" };
            let socket = bind_udp(&site.consumer, &format!("{any}:{port}"));
            Transport::Udp(socket.try_clone().unwrap(), socket, remote)
        };
        let remotes: Vec<SocketAddr> = site.udp.iter().map(|remote| remote.parse().unwrap()).collect();
        for (port, &remote) in (40000..).zip(remotes.iter().chain(&remotes[..1])) {
            add(udp(remote, port), true);
        }
        add(udp(remotes[0], BARRED_PORT), false);
        add(udp((remotes[0].ip(), 6364).into(), 41000), false);
        if let Some((address, _)) = site.multicast {
            let (receiver, sender) = join_group(&site.consumer, UDP_GROUP, address);
            add(Transport::Udp(receiver, sender, UDP_GROUP.into()), true);
        }
        if let Some(link) = &site.ethernet {
            for (to, back) in [(link.mac, CONSUMER), (GROUP, GROUP), (mac(99), mac(99))] {
                let port = Port::tap(&site.consumer, link.consumers_device).unwrap();
                add(
                    Transport::Ethernet(port, to, [link.mac, back], link.mtu),
                    site.has_ethernet_faces && to != mac(99),
                );
            }
        }
        faces
    }

    pub fn send(&self, packet: &[u8]) {
        match &self.transport {
            Transport::Ethernet(port, to, _, mtu) if packet.len() > *mtu => {
                for fragment in fragments(packet, mtu - 50, rand::random()) {
                    port.send(&ethernet(CONSUMER, *to, &fragment)).unwrap();
                }
            }
            Transport::Ethernet(port, to, ..) => port.send(&ethernet(CONSUMER, *to, packet)).unwrap(),
            Transport::Udp(_, sender, remote) => _ = sender.send_to(packet, remote).unwrap(),
        }
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.transport {
            Transport::Ethernet(port, ..) => port.as_fd(),
            Transport::Udp(receiver, ..) => receiver.as_fd(),
        }
    }

    /// The next Data that has come.
    pub fn receive(&mut self) -> Option<Answer> {
        match &self.transport {
            Transport::Ethernet(port, _, [from, to], mtu) => {
                let next = |patience| {
                    let mut frames = std::iter::from_fn(|| port.receive(patience).unwrap().map(|it| it.frame));
                    let frame = frames.find(|frame| frame[..6] == to.octets())?;
                    assert!(frame[6..12] == from.octets() && frame.len() <= 14 + mtu, "{:?}", &frame[..14]);
                    Some(packet_in(&frame).to_vec())
                };
                let mut first = Some(next(Duration::ZERO)?);
                let reply = reassemble(|| first.take().or_else(|| next(PATIENCE)).expect("a fragment was lost"));
                Some(Answer { token: reply.parts[0].get(lp::PIT_TOKEN).unwrap_or_default().into(), data: reply.data })
            }
            Transport::Udp(receiver, ..) => {
                let mut buffer = [0; 9000];
                receiver.set_nonblocking(true).unwrap();
                let (len, source) = receiver.recv_from(&mut buffer).ok()?;
                assert_eq!(*self.source.get_or_insert(source), source);
                let fields = Fields::of(&buffer[..len]);
                assert_eq!(fields.get(lp::FRAG_COUNT), None, "python-ndn and NFD's multicast faces cannot reassemble");
                Some(Answer {
                    token: fields.get(lp::PIT_TOKEN).unwrap_or_default().into(),
                    data: fields.get(80)?.into(),
                })
            }
        }
    }
}

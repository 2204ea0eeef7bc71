//! The built-in forwarder's transports. As in NFD, Ethernet has NDNLPv2 fragments, and UDP leaves that to IP.

use std::{
    collections::BTreeMap,
    io::{ErrorKind, Read, Write},
    net::{SocketAddr, UdpSocket},
    os::{
        fd::AsFd,
        unix::net::{UnixListener, UnixStream},
    },
    time::Duration,
};

use anyhow::Result;
use bytemuck::Zeroable;
use ndn_xdp_common::wire::{
    Extent, MAX_PACKET,
    envelope::{ETHERNET_HEADER, Envelope, Mac, Transport},
    lp::Lp,
    tlv::Element,
};
use ndn_xdp_core::policy::DEFAULT_GROUP;

use crate::{Port, packets, port};

/// What NFD keeps free in each fragment for its headers.
const FRAGMENT_HEADERS: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Face {
    /// The number of a port, and a MAC on it, which may be the group's.
    Neighbour(usize, Mac),
    /// The number of a channel, and a peer or the channel's group.
    Udp(usize, SocketAddr),
    /// By a number that is not used again.
    Application(u64),
}

pub struct UdpChannel {
    pub socket: UdpSocket,
    /// For a multicast face, the group and the socket that sends to it.
    pub group: Option<(SocketAddr, UdpSocket)>,
}

#[derive(Default)]
pub struct Faces {
    /// Each with its own MAC and its MTU.
    ports: Vec<(Port, Mac, usize)>,
    channels: Vec<UdpChannel>,
    listener: Option<UnixListener>,
    applications: BTreeMap<u64, (UnixStream, Vec<u8>)>,
    accepted: u64,
    sequence: u64,
}

/// A link packet, and the face that it came by.
type Arrival = (Face, Vec<u8>);

impl Faces {
    pub fn add_port(&mut self, port: Port, mac: Mac, mtu: usize) {
        self.ports.push((port, mac, mtu));
    }

    pub fn add_channel(&mut self, channel: UdpChannel) -> Result<()> {
        channel.socket.set_nonblocking(true)?;
        self.channels.push(channel);
        Ok(())
    }

    /// `listener` must not block.
    pub fn listen(&mut self, listener: UnixListener) {
        self.listener = Some(listener);
    }

    /// Waits a moment for link packets.
    pub(super) fn receive(&mut self) -> Result<Vec<Arrival>> {
        let local = self.listener.iter().map(AsFd::as_fd).chain(self.applications.values().map(|it| it.0.as_fd()));
        let ports = self.ports.iter().map(|port| port.0.as_fd());
        let channels = self.channels.iter().map(|channel| channel.socket.as_fd());
        port::wait_for_any(ports.chain(channels).chain(local), Duration::from_millis(20))?;

        let mut received = Vec::new();
        for (index, (port, mac, _)) in self.ports.iter().enumerate() {
            let frame = port.receive(Duration::ZERO)?.filter(|received| received.tag.is_none());
            received.extend(frame.and_then(|it| from_ethernet(&it.frame, index, *mac)));
        }
        let mut buffer = [0; MAX_PACKET];
        for (index, channel) in self.channels.iter().enumerate() {
            if let Ok((len, peer)) = channel.socket.recv_from(&mut buffer) {
                let peer = channel.group.as_ref().map_or(peer, |group| group.0);
                received.push((Face::Udp(index, peer), buffer[..len].to_vec()));
            }
        }
        if let Some((stream, _)) = self.listener.as_ref().and_then(|listener| listener.accept().ok()) {
            stream.set_nonblocking(true)?;
            self.accepted += 1;
            self.applications.insert(self.accepted, (stream, Vec::new()));
        }
        self.applications.retain(|&number, (stream, unread)| {
            match stream.read(&mut buffer) {
                Ok(len @ 1..) => unread.extend(&buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => return false,
            }
            while let Ok(packet) = Element::read(&unread[..], 0, unread.len()) {
                received.push((Face::Application(number), unread.drain(..packet.value.end()).collect()));
            }
            true
        });
        Ok(received)
    }

    pub(super) fn is_open(&self, face: Face) -> bool {
        !matches!(face, Face::Application(number) if !self.applications.contains_key(&number))
    }

    pub(super) fn send(&mut self, face: Face, token: &[u8], packet: &[u8]) -> Result<()> {
        let whole = packets::with_token(token, packet);
        match face {
            Face::Neighbour(port, to) => {
                let (port, from, mtu) = &self.ports[port];
                if whole.len() <= *mtu {
                    return port.send(&packets::ethernet(*from, to, &whole));
                }
                for fragment in
                    packets::fragments_with(token, packet, mtu - FRAGMENT_HEADERS - token.len(), self.sequence)
                {
                    port.send(&packets::ethernet(*from, to, &fragment))?;
                    self.sequence += 1;
                }
            }
            Face::Udp(channel, peer) => {
                let UdpChannel { socket, group } = &self.channels[channel];
                // A datagram that cannot be sent is as one that is lost.
                _ = group.as_ref().map_or(socket, |group| &group.1).send_to(&whole, peer);
            }
            Face::Application(number) => {
                if self.applications.get_mut(&number).is_some_and(|(stream, _)| stream.write_all(&whole).is_err()) {
                    self.applications.remove(&number);
                }
            }
        }
        Ok(())
    }
}

fn from_ethernet(frame: &[u8], port: usize, own: Mac) -> Option<(Face, Vec<u8>)> {
    let mut envelope = Envelope::zeroed();
    let mut link = Lp::zeroed();
    envelope.parse(frame, frame.len()).ok()?;
    let neighbour = match envelope.flow.to.mac {
        DEFAULT_GROUP => DEFAULT_GROUP,
        to if to == own => envelope.flow.from.mac,
        _ => return None,
    };
    let padded = &frame[ETHERNET_HEADER..];
    link.parse(padded, &Extent::whole(padded.len()), Transport::ETHERNET).ok()?;
    Some((Face::Neighbour(port, neighbour), padded[..link.payload.end].to_vec()))
}

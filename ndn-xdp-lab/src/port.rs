//! Packet sockets.

use std::{
    io::{IoSlice, IoSliceMut},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ndn_xdp_common::wire::{MAX_FRAME, envelope::ETHERTYPE_NDN};
use nix::{
    errno::Errno,
    libc,
    poll::{PollFd, PollFlags, ppoll},
    sys::{
        socket,
        socket::{ControlMessageOwned, LinkAddr, MsgFlags, MultiHeaders, sockopt},
    },
};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::Netns;

mod options {
    #![allow(unsafe_code, reason = "nix's macro")]
    use nix::{libc, setsockopt_impl, sockopt_impl};
    sockopt_impl!(Auxdata, SetOnly, libc::SOL_PACKET, libc::PACKET_AUXDATA, bool);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    /// Without its VLAN tag, which the kernel takes out on arrival.
    pub frame: Vec<u8>,
    pub tag: Option<u16>,
}

pub struct Port(Socket);

impl Port {
    /// Receives one EtherType, after TC ingress.
    pub fn open(netns: &Netns, interface: &str, ethertype: u16) -> Result<Self> {
        netns.enter(|| {
            let protocol = Protocol::from(i32::from(ethertype.to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol))?;
            let mut addresses = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
            let link = addresses.find_map(|entry| entry.address?.as_link_addr().copied());
            socket::bind(socket.as_raw_fd(), &link.with_context(|| format!("no interface {interface}"))?)?;
            socket::setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
            Ok(Self(socket))
        })
    }

    /// Listens for an EtherType that nobody sends, so that it has nothing to read.
    pub fn for_sending(netns: &Netns, interface: &str) -> Result<Self> {
        Self::open(netns, interface, 0x9000)
    }

    /// Receives arriving NDN frames as NFD's libpcap does: before TC ingress, for any address.
    pub fn tap(netns: &Netns, interface: &str) -> Result<Self> {
        const LOAD_HALF: u16 = (libc::BPF_LD | libc::BPF_H | libc::BPF_ABS) as u16;
        const JUMP_IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ) as u16;
        const RETURN: u16 = libc::BPF_RET as u16;
        let port = Self::tap_everything(netns, interface)?;
        port.0.attach_filter(&[
            SockFilter::new(LOAD_HALF, 0, 0, 12),
            SockFilter::new(JUMP_IF_EQUAL, 0, 3, ETHERTYPE_NDN.into()),
            SockFilter::new(LOAD_HALF, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
            SockFilter::new(JUMP_IF_EQUAL, 1, 0, libc::PACKET_OUTGOING.into()),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
            SockFilter::new(RETURN, 0, 0, 0),
        ])?;
        while port.receive(Duration::ZERO)?.is_some() {}
        Ok(port)
    }

    /// Receives every arriving frame.
    pub fn tap_everything(netns: &Netns, interface: &str) -> Result<Self> {
        let port = Self::open(netns, interface, libc::ETH_P_ALL as u16)?;
        socket::setsockopt(&port.0, options::Auxdata, &true)?;
        Ok(port)
    }

    /// A frame that a full queue drops counts as sent, as on a wire.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        match socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()) {
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(error) => Err(error).context("cannot send a frame"),
        }
    }

    /// Waits until one of the ports has a frame.
    pub fn wait(ports: &[&Self], timeout: Duration) -> Result<bool> {
        wait_for_any(ports.iter().map(|port| port.as_fd()), timeout)
    }

    pub fn receive(&self, timeout: Duration) -> Result<Option<Received>> {
        let deadline = Instant::now() + timeout;
        let mut buffer = [0; MAX_FRAME];
        let mut control = nix::cmsg_space!(libc::tpacket_auxdata);
        // Under load a frame is nearly always there, so we wait only after finding none.
        loop {
            let mut parts = [IoSliceMut::new(&mut buffer)];
            let message = match socket::recvmsg::<LinkAddr>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::MSG_DONTWAIT,
            ) {
                Err(Errno::ENETDOWN) => continue,
                Err(Errno::EAGAIN) => {
                    let left = deadline.saturating_duration_since(Instant::now());
                    if left.is_zero() || !Self::wait(&[self], left)? {
                        return Ok(None);
                    }
                    continue;
                }
                message => message?,
            };
            if message.address.is_some_and(|from| from.pkttype() == libc::PACKET_OUTGOING) {
                continue;
            }
            let len = message.bytes;
            let tag = message.cmsgs()?.find_map(vlan_tag);
            return Ok(Some(Received { frame: buffer[..len].to_vec(), tag }));
        }
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub fn wait_for_any<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>, timeout: Duration) -> Result<bool> {
    let mut polled: Vec<PollFd> = sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
    match ppoll(&mut polled, Some(timeout.into()), None) {
        Err(Errno::EINTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}

fn vlan_tag(message: ControlMessageOwned) -> Option<u16> {
    let ControlMessageOwned::Unknown(auxdata) = message else { return None };
    let field = |at: usize| auxdata.data_bytes[at..].first_chunk().copied().map(u32::from_ne_bytes);
    let has_tag = field(0)? & libc::TP_STATUS_VLAN_VALID != 0;
    has_tag.then_some(field(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci))? as u16)
}

/// Sends and receives many frames with one system call.
pub struct Batches<'a> {
    port: &'a Port,
    outgoing: MultiHeaders<()>,
    incoming: MultiHeaders<()>,
    buffers: Vec<[u8; 2048]>,
}

impl<'a> Batches<'a> {
    pub const SIZE: usize = 64;

    pub fn new(port: &'a Port) -> Self {
        let headers = || MultiHeaders::preallocate(Self::SIZE, None);
        Self { port, outgoing: headers(), incoming: headers(), buffers: vec![[0; 2048]; Self::SIZE] }
    }

    pub fn send_all(&mut self, mut frames: &[Vec<u8>]) -> Result<()> {
        while !frames.is_empty() {
            super::carry_on()?;
            // A frame that a full queue drops counts as sent, as on a wire.
            frames = &frames[self.send(frames)?.max(1)..];
        }
        Ok(())
    }

    /// Sends at most one batch, and gives how many frames that was.
    pub fn send(&mut self, frames: &[Vec<u8>]) -> Result<usize> {
        let frames: Vec<[IoSlice<'_>; 1]> = frames.iter().take(Self::SIZE).map(|frame| [IoSlice::new(frame)]).collect();
        match socket::sendmmsg(
            self.port.0.as_raw_fd(),
            &mut self.outgoing,
            &frames,
            [None; Self::SIZE],
            [],
            MsgFlags::empty(),
        ) {
            Err(Errno::ENOBUFS | Errno::EINTR) => Ok(0),
            sent => Ok(sent?.count()),
        }
    }

    /// Hands over the frames that are waiting, and counts them.
    pub fn receive(&mut self, mut on_frame: impl FnMut(&[u8])) -> Result<usize> {
        let mut parts: Vec<[IoSliceMut; 1]> = self.buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        match socket::recvmmsg(self.port.0.as_raw_fd(), &mut self.incoming, &mut parts, MsgFlags::MSG_DONTWAIT, None) {
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(0),
            messages => Ok(messages?.map(|message| message.iovs().for_each(&mut on_frame)).count()),
        }
    }
}

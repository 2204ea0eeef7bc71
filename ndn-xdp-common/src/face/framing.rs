//! The frames in which the forwarder sends Data to a face. We send none that is larger, and cut
//! Data only in a way that the forwarder has been seen to.

use bytemuck::{Pod, Zeroable};

use crate::wire::{Frame, envelope::Transport};

/// What every IPv4 and every IPv6 path must carry. The first also serves for Ethernet.
const IPV4_MIN_MTU: usize = 576;
const IPV6_MIN_MTU: usize = 1280;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Framing {
    /// The largest frame that is known to reach the peer, less its Ethernet header.
    pub mtu: u32,
    /// The largest link packet. It is a limit only once NDNLPv2 fragments have been seen.
    pub link_packet: u32,
    pub has_ip_fragments: u32,
    pub has_link_fragments: u32,
}

impl Framing {
    /// Before anything has been seen. `least_mtu` is the smallest of the devices that the face may be on.
    #[inline(always)]
    pub fn unknown(transport: Transport, least_mtu: usize) -> Self {
        let mtu = least_mtu.min(if transport == Transport::UDP6 { IPV6_MIN_MTU } else { IPV4_MIN_MTU });
        Self { mtu: mtu as u32, ..Self::zeroed() }
    }

    /// Takes the first frame of Data that the forwarder sends. A first fragment is as large as the
    /// forwarder or its IP stack allows, so it lowers a limit as well as raises it.
    #[inline(always)]
    pub fn learn(&mut self, frame: &Frame) {
        let envelope = &frame.envelope;
        let is_link_fragment = frame.lp.count > 1;
        let size = frame.lp.payload.seen.wrapping_sub(envelope.flow.network_at()) as u32;
        let link_packet = frame.lp.payload.end.wrapping_sub(envelope.payload.at) as u32;
        if envelope.fragment.more != 0 || is_link_fragment {
            self.mtu = size;
            self.has_ip_fragments = envelope.fragment.more as u32;
        } else {
            self.mtu = self.mtu.max(size);
        }
        if is_link_fragment {
            self.link_packet = link_packet;
            self.has_link_fragments = 1;
        } else {
            self.link_packet = self.link_packet.max(link_packet);
        }
    }
}

//! Which face a frame belongs to.

use bytemuck::{Pod, Zeroable};

use crate::{
    hash::{Secret, scramble},
    set_hash::SetHasher,
    wire::envelope::{Endpoint, FlowKey, Mac, VlanTag},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// A neighbour or a multicast group. Both directions of a face give the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct FaceKey {
    pub ifindex: u32,
    pub vlan: u16,
    pub transport: u16,
    /// A MAC, or the peer's address and both ports in one word. Like the forwarder, we leave out our own
    /// address: a peer may ask at one and be answered from another.
    pub peer: u64,
}

impl FaceKey {
    /// The `peer` of the face that stands for all the unicast Ethernet neighbours of an interface.
    pub const ANY_NEIGHBOUR: u64 = Mac::BITS + 1;

    #[inline(always)]
    pub fn new(flow: &FlowKey, direction: Direction, ifindex: u64, tag: VlanTag, hasher: &SetHasher) -> Self {
        let is_group = flow.to.mac.is_group();
        let (peer, local) = ends(flow, direction);
        let (peer, vlan) = if flow.transport.is_udp() {
            let ports = peer.port << 16 | if is_group { peer.port } else { local.port };
            // Addresses identify a unicast peer, even where XDP cannot see its tag.
            let vlan = if is_group { tag.id() } else { 0 };
            (hasher.address(peer, flow.transport) ^ ports << 32, vlan)
        } else {
            (peer.mac.0, tag.id())
        };
        Self { ifindex: ifindex as u32, vlan, transport: flow.transport.0 as u16, peer }
    }

    #[inline(always)]
    fn iface(&self) -> u64 {
        u64::from(self.ifindex) | u64::from(self.vlan) << 32 | u64::from(self.transport) << 48
    }

    #[inline(always)]
    pub fn is_same(&self, other: &Self) -> bool {
        self.peer == other.peer && self.iface() == other.iface()
    }

    #[inline(always)]
    pub fn hash(&self, secret: &Secret) -> u64 {
        scramble((self.peer ^ secret.0[1]).wrapping_add(self.iface().wrapping_mul(secret.0[0] | 1)))
    }
}

/// The far end of a face (the group, for multicast) and the other end of the frame.
#[inline(always)]
pub fn ends(flow: &FlowKey, direction: Direction) -> (&Endpoint, &Endpoint) {
    if direction == Direction::Out || flow.to.mac.is_group() { (&flow.to, &flow.from) } else { (&flow.from, &flow.to) }
}

/// Whether the peer's address means something on one link alone. Any other peer may be answered by another interface.
#[inline(always)]
pub fn is_link_scoped(flow: &FlowKey, direction: Direction) -> bool {
    let is_link_local = ends(flow, direction).0.ip.is_link_local(flow.transport);
    !flow.transport.is_udp() || flow.to.mac.is_group() || is_link_local
}

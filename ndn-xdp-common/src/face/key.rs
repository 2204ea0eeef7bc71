//! Which frames are the forwarder's, and which face each belongs to.

use bytemuck::{Pod, Zeroable};

use crate::{
    Outcome,
    hash::{Secret, scramble},
    layout::Config,
    link::Link,
    wire::{
        envelope::{Endpoint, Mac, Route, Tag},
        require,
    },
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// Checks that an arriving frame is one that the forwarder would take.
#[inline(always)]
pub fn check_inbound(route: &Route, tag: Tag, link: &Link, config: &Config) -> Result<(), Outcome> {
    require(!route.carrier.is_udp() || config.ports.contains(route.to.port), Outcome::NotNdn)?;
    require(is_for_us(route, link, config), Outcome::OtherAddress)?;
    require(config.serves(tag), Outcome::OtherVlan)
}

/// Whether Linux delivers a frame that [`check_inbound`] refuses: one with a priority tag, or a
/// unicast datagram sent to a group's MAC. We answer neither, but they must not escape a limit.
#[inline(always)]
pub fn is_delivered_anyway(route: &Route, tag: Tag, link: &Link, config: &Config) -> bool {
    let is_udp = route.carrier.is_udp();
    let is_addressed = is_for_us(route, link, config) || is_udp && route.to.mac.is_group();
    is_addressed && (!is_udp || config.ports.contains(route.to.port)) && (tag.id() == 0 || config.serves(tag))
}

/// Checks that a reply could go to the frame's source.
#[inline(always)]
pub fn check_sender(route: &Route, link: &Link) -> Result<(), Outcome> {
    require(!route.from.mac.is_group() && !link.has(route.from.mac), Outcome::OtherAddress)
}

#[inline(always)]
pub fn is_for_us(route: &Route, link: &Link, config: &Config) -> bool {
    link.has(route.to.mac) || if route.carrier.is_udp() { route.is_to_ip_group() } else { route.to.mac == config.group }
}

/// Checks that a leaving frame is the forwarder's. Any process can send *to* an NDN port, so a
/// unicast datagram must come *from* one.
#[inline(always)]
pub fn check_outbound(route: &Route, tag: Tag, config: &Config) -> Result<(), Outcome> {
    let port = if route.to.mac.is_group() { route.to.port } else { route.from.port };
    require(!route.carrier.is_udp() || config.ports.contains(port), Outcome::NotNdn)?;
    require(config.serves(tag), Outcome::OtherVlan)
}

/// A neighbour or a multicast group. Both directions of a face give the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct FaceKey {
    pub ifindex: u32,
    pub vlan: u16,
    pub carrier: u16,
    /// A MAC, or a keyed hash of the peer's address and both ports. Like the forwarder, we leave out our own
    /// address: a peer may ask at one and be answered from another.
    pub peer: u64,
}

impl FaceKey {
    /// The `peer` of the face that stands for all the unicast Ethernet neighbours of an interface.
    pub const ANY_NEIGHBOUR: u64 = Mac::BITS + 1;

    #[inline(always)]
    pub fn new(route: &Route, direction: Direction, ifindex: u64, tag: Tag, secret: &Secret) -> Self {
        let is_group = route.to.mac.is_group();
        let (peer, local) = ends(route, direction);
        let (peer, vlan) = if route.carrier.is_udp() {
            let ports = peer.port << 16 | if is_group { peer.port } else { local.port };
            // Addresses identify a unicast peer, even where XDP cannot see its tag.
            let vlan = if is_group { tag.id() } else { 0 };
            (secret.words([peer.ip.0, peer.ip.1, ports]), vlan)
        } else {
            (peer.mac.0, tag.id())
        };
        Self { ifindex: ifindex as u32, vlan, carrier: route.carrier.0 as u16, peer }
    }

    #[inline(always)]
    fn link(&self) -> u64 {
        u64::from(self.ifindex) | u64::from(self.vlan) << 32 | u64::from(self.carrier) << 48
    }

    #[inline(always)]
    pub fn is_same(&self, other: &Self) -> bool {
        self.peer == other.peer && self.link() == other.link()
    }

    #[inline(always)]
    pub fn hash(&self, secret: &Secret) -> u64 {
        scramble((self.peer ^ secret.0[1]).wrapping_add(self.link().wrapping_mul(secret.0[0] | 1)))
    }
}

/// The far end of a face (the group, for multicast) and the other end of the frame.
#[inline(always)]
pub fn ends(route: &Route, direction: Direction) -> (&Endpoint, &Endpoint) {
    if direction == Direction::Out || route.to.mac.is_group() {
        (&route.to, &route.from)
    } else {
        (&route.from, &route.to)
    }
}

/// Whether the peer's address means something on one link alone. Any other peer may be answered by another interface.
#[inline(always)]
pub fn is_link_scoped(route: &Route, direction: Direction) -> bool {
    let is_link_local = ends(route, direction).0.ip.is_link_local(route.carrier);
    !route.carrier.is_udp() || route.to.mac.is_group() || is_link_local
}

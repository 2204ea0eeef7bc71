//! What we remember of a neighbour, and when we leave its Interest to the forwarder.

use bytemuck::{Pod, Zeroable};

use crate::{
    Outcome,
    hash::{Secret, scramble},
    layout::{Config, Link, Time},
    wire::{
        envelope::{Endpoint, Route, Tag},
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
    require(!route.from.mac.is_group() && route.from.mac != link.mac, Outcome::OtherAddress)
}

#[inline(always)]
pub fn is_for_us(route: &Route, link: &Link, config: &Config) -> bool {
    route.to.mac == link.mac
        || if route.carrier.is_udp() { route.is_to_ip_group() } else { route.to.mac == config.group }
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
    /// A MAC, or a keyed hash of the UDP addresses and ports.
    pub peer: u64,
}

impl FaceKey {
    #[inline(always)]
    pub fn new(route: &Route, direction: Direction, ifindex: u64, tag: Tag, secret: &Secret) -> Self {
        let is_group = route.to.mac.is_group();
        let (peer, local) = ends(route, direction);
        let (peer, vlan) = if route.carrier.is_udp() {
            let local = if is_group { peer } else { local };
            let ports = peer.port << 16 | local.port;
            // Addresses identify a unicast peer, even where XDP cannot see its tag.
            let vlan = if is_group { tag.id() } else { 0 };
            (secret.words([peer.ip.0, peer.ip.1, local.ip.0, local.ip.1, ports]), vlan)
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

    /// The [`FaceSet`] where this face belongs.
    #[inline(always)]
    pub fn set(&self, secret: &Secret) -> u32 {
        (scramble((self.peer ^ secret.0[1]).wrapping_add(self.link().wrapping_mul(secret.0[0] | 1))) % FaceSet::COUNT)
            as u32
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

/// What a UDP peer may be served after the forwarder has last sent it Data.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Allowance {
    pub bytes: u64,
    pub period_ns: u64,
}

/// The speed at which a UDP peer is assumed to read, and how far we may get ahead of it unmarked.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Marking {
    pub ps_per_byte: u64,
    pub burst_ns: u64,
}

/// The table of faces is an array of these, because the kernel inlines a lookup in an array, and
/// one in a hash map costs a fifth of a hit. A face that is pushed out loses only its allowance.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct FaceSet(pub [Face; 4]);

impl FaceSet {
    pub const COUNT: u64 = 1 << 14;

    #[inline(always)]
    pub fn find(&mut self, key: &FaceKey) -> Option<&mut Face> {
        self.0.iter_mut().find(|face| face.key.is_same(key))
    }

    /// Gives `key` the place that has been idle longest, sparing those that the forwarder has sent
    /// Data to while there is any other. The face must then be renewed.
    #[inline(always)]
    pub fn open(&mut self, key: FaceKey) -> &mut Face {
        let [mut face, rest @ ..] = self.0.each_mut();
        for other in rest {
            if other.last_active.0 | other.has_had_data << 63 < face.last_active.0 | face.has_had_data << 63 {
                face = other;
            }
        }
        (face.key, face.hits, face.drained, face.unacked) = (key, 0, Time(0), Unacked { newest: 0, bits: 0 });
        face.has_had_data = 0;
        face
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Face {
    /// All zero in an empty place.
    pub key: FaceKey,
    pub last_active: Time,
    /// When the forwarder last showed that it knows the face.
    pub renewed: Time,
    pub spent: u64,
    /// Whether an Interest has been passed up to renew the allowance.
    pub is_renewing: u64,
    pub hits: u64,
    has_had_data: u64,
    /// When a receiver of the assumed speed will have read all the large replies sent so far.
    pub drained: Time,
    pub unacked: Unacked,
    pub vlan: u64,
    pub peer: Endpoint,
    /// For UDP, the address that the forwarder sends from.
    pub local: Endpoint,
}

impl Face {
    #[inline(always)]
    pub fn renew(&mut self, route: &Route, direction: Direction, tag: Tag, now: Time) {
        let (peer, local) = ends(route, direction);
        (self.peer, self.local, self.vlan) = (*peer, *local, tag.id().into());
        (self.renewed, self.last_active, self.spent, self.is_renewing) = (now, now, 0, 0);
        self.has_had_data |= u64::from(direction == Direction::Out);
    }

    /// Whether we may answer with `size` bytes. Asking twice for one Interest does no harm.
    #[inline(always)]
    pub fn permit(&mut self, route: &Route, tag: Tag, size: usize, now: Time, config: &Config) -> Result<(), Outcome> {
        let age = now.0.saturating_sub(self.renewed.0);
        if !route.carrier.is_udp() {
            // The forwarder never closes a multicast face.
            if age < config.keep_alive_ns || route.to.mac.is_group() {
                return Ok(());
            }
            self.renewed = now;
            return Err(Outcome::KeepAlive);
        }
        let Allowance { bytes, period_ns } = config.allowance;
        let is_left = self.spent + size as u64 <= bytes && age < period_ns;
        require(is_left && self.vlan == u64::from(tag.id()), Outcome::NoAllowance)?;
        let is_due = self.spent >= bytes / 2 || age >= config.keep_alive_ns.min(period_ns / 2);
        if is_due && self.is_renewing == 0 {
            self.is_renewing = 1;
            return Err(Outcome::KeepAlive);
        }
        Ok(())
    }

    /// Notes a reply of several frames, and tells whether it should carry a CongestionMark.
    ///
    /// We answer a burst faster than a forwarder could, and faster than the next one reads. Its socket
    /// would overflow and lose parts of many packets, unless the consumer is told to slow down.
    #[inline(always)]
    pub fn is_flooded_by(&mut self, size: usize, now: Time, marking: &Marking) -> bool {
        let backlog = self.drained.0.saturating_sub(now.0);
        // A sender that ignores the marks must not run up a debt that outlasts its burst.
        self.drained.0 = now.0 + backlog.min(2 * marking.burst_ns) + size as u64 * marking.ps_per_byte / 1000;
        backlog > marking.burst_ns
    }

    #[inline(always)]
    pub fn count_hit(&mut self, size: usize, now: Time) {
        self.last_active = now;
        self.hits += 1;
        self.spent += size as u64;
    }
}

/// Which of a face's last 64 TxSequences we passed up and nobody has acknowledged.
///
/// NFD takes a frame for lost once three later ones are acknowledged. We answer sooner than the
/// forwarder, so before a hit's own Ack we send those that the forwarder still owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Unacked {
    pub newest: u64,
    /// Bit `n` stands for `newest - n`.
    pub bits: u64,
}

impl Unacked {
    #[inline(always)]
    pub fn passed_up(&mut self, tx_sequence: u64) {
        let (ahead, behind) = (tx_sequence.wrapping_sub(self.newest), self.newest.wrapping_sub(tx_sequence));
        if behind < 64 {
            self.bits |= 1 << behind;
        } else {
            *self = Self { newest: tx_sequence, bits: if ahead < 64 { self.bits << ahead | 1 } else { 1 } };
        }
    }

    /// The forwarder acknowledges in order, so its last Ack covers those before.
    #[inline(always)]
    pub fn acknowledged_up_to(&mut self, ack: u64) {
        let behind = self.newest.wrapping_sub(ack);
        if behind < 64 {
            self.bits &= !(u64::MAX << behind);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unacked_frames_survive_gaps_reordering_and_wrapping() {
        let mut unacked = Unacked { newest: u64::MAX - 5, bits: 0 };
        for tx_sequence in [u64::MAX, 2, 0] {
            unacked.passed_up(tx_sequence);
        }
        assert_eq!(unacked, Unacked { newest: 2, bits: 0b1101 });
        unacked.acknowledged_up_to(0);
        assert_eq!(unacked.bits, 0b1);
        unacked.passed_up(1000);
        assert_eq!(unacked, Unacked { newest: 1000, bits: 1 });
    }
}

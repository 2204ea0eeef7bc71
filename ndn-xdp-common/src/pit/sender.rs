//! The addresses that have spoken: whether the forwarder has a face for each, and how often it has asked.

use bytemuck::{Pod, Zeroable};

use crate::{
    barrier::opaque_index,
    face::Direction,
    set_hash::SetHasher,
    time::Time,
    wire::envelope::{Endpoint, FlowKey, Transport},
};

/// The far end of a frame.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Peer {
    /// A keyed hash of its address. The ports of one host are one neighbour.
    pub neighbour: u64,
    /// The same with its port, for which the forwarder has a face of its own.
    pub face: u64,
    /// The face that the forwarder may have to open for the frame. A datagram to a group can reach its unicast socket too.
    pub opener: u64,
    pub ifindex: u32,
    pub transport: u16,
    pub is_group: u16,
}

impl Peer {
    /// `segment` is the interface, or the bridge or bond that it is part of.
    #[inline(always)]
    pub fn of(flow: &FlowKey, direction: Direction, (ifindex, segment): (u32, u32), hasher: &SetHasher) -> Self {
        let end = Self::ends(flow, direction).0;
        let is_group = Self::is_to_group(flow);
        let address = Self::address(end, flow.transport, hasher);
        let host = hasher.spread(address);
        let face = if flow.transport.is_udp() { hasher.spread(address ^ (end.port + 1) << 32) } else { host };
        let opener = if is_group && flow.transport.is_udp() && direction == Direction::In {
            hasher.spread(Self::address(&flow.from, flow.transport, hasher) ^ (flow.from.port + 1) << 32)
        } else {
            face
        };
        // Any other peer may be answered by another interface than it asked by.
        let is_link_scoped = !flow.transport.is_udp() || is_group || end.ip.is_link_local(flow.transport);
        let scope = if is_link_scoped { u64::from(segment).wrapping_mul(hasher.secret.0[0] | 1) } else { 0 };
        Self {
            neighbour: host.wrapping_add(scope),
            face,
            opener,
            ifindex,
            transport: flow.transport.0 as u16,
            is_group: is_group.into(),
        }
    }

    /// Linux delivers a datagram by its IP address, whatever its MAC.
    #[inline(always)]
    fn is_to_group(flow: &FlowKey) -> bool {
        if flow.transport.is_udp() { flow.to.ip.is_group(flow.transport) } else { flow.to.mac.is_group() }
    }

    /// The peer's end of a frame, and the other.
    #[inline(always)]
    pub fn ends(flow: &FlowKey, direction: Direction) -> (&Endpoint, &Endpoint) {
        if direction == Direction::Out || Self::is_to_group(flow) {
            (&flow.to, &flow.from)
        } else {
            (&flow.from, &flow.to)
        }
    }

    #[inline(always)]
    fn address(end: &Endpoint, transport: Transport, hasher: &SetHasher) -> u64 {
        hasher.address(end, transport) ^ transport.0 << 56
    }

    /// What a name's hash is XORed with, so that faces which ask for one name each have an entry.
    #[inline(always)]
    pub fn salt(&self) -> u64 {
        // The upper half of a key is left to show which entries are for one name.
        self.face >> 32
    }
}

/// From the top: a fingerprint of the face, whether the forwarder has it, how often it has asked, and when last.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct SenderState(u64);

impl SenderState {
    const FINGERPRINT: u64 = !0 << 40;
    const HAS_FACE: u64 = 1 << 39;
    const ASKS_AT: u32 = 36;
    const MAX_ASKS: u64 = 7;
    const TIME: u64 = (1 << Self::ASKS_AT) - 1;
    /// Time is kept in steps of 2 to this power, in nanoseconds.
    const STEP: u32 = 24;
    /// Frames that come closer together are one request, and no retry.
    const RETRY_GAP: u64 = 250_000_000 >> Self::STEP;
    /// How long a refused address is remembered, and how long NFD keeps an idle face at least.
    const REFUSED_FOR: u64 = 10_000_000_000 >> Self::STEP;
    const FACE_FOR: u64 = 600_000_000_000 >> Self::STEP;

    #[inline(always)]
    pub fn has_face(self) -> bool {
        self.0 & Self::HAS_FACE != 0
    }

    #[inline(always)]
    pub fn asks(self) -> u64 {
        self.0 >> Self::ASKS_AT & Self::MAX_ASKS
    }

    #[inline(always)]
    fn age(self, now: Time) -> u64 {
        (now.0 >> Self::STEP).saturating_sub(self.0 & Self::TIME)
    }

    #[inline(always)]
    fn has_expired(self, now: Time) -> bool {
        // Without a branch, as the verifier would follow both for each way of a set.
        self.age(now) > Self::REFUSED_FOR + (self.0 >> 39 & 1) * Self::FACE_FOR
    }

    #[inline(always)]
    fn touch(&mut self, now: Time) {
        self.0 = self.0 & !Self::TIME | now.0 >> Self::STEP & Self::TIME;
    }

    /// True if this is its first frame, or a retry.
    #[inline(always)]
    pub fn ask(&mut self, now: Time) -> bool {
        let is_new_request = self.asks() == 0 || self.age(now) >= Self::RETRY_GAP;
        if is_new_request {
            self.0 += u64::from(self.asks() < Self::MAX_ASKS) << Self::ASKS_AT;
            self.touch(now);
        }
        is_new_request
    }

    #[inline(always)]
    pub fn note_face(&mut self, now: Time) {
        if !self.has_face() || self.age(now) >= Self::REFUSED_FOR {
            self.0 |= Self::HAS_FACE;
            self.touch(now);
        }
    }
}

/// One cache line.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct SenderSet([SenderState; 8]);

impl SenderSet {
    pub const COUNT: u32 = 1 << 17;

    /// A new address takes the place of one that has expired, or else of the one that has asked least. A face of the
    /// forwarder goes last.
    #[inline(always)]
    pub fn entry(&mut self, face: u64, now: Time) -> &mut SenderState {
        let fingerprint = face & SenderState::FINGERPRINT;
        let way = self.0.iter().position(|sender| sender.0 & SenderState::FINGERPRINT == fingerprint);
        let way = way.unwrap_or_else(|| {
            let rank =
                |sender: &SenderState| if sender.has_expired(now) { 0 } else { sender.0 & !SenderState::FINGERPRINT };
            self.0.iter().zip(0..).fold(u64::MAX, |least, (sender, way)| least.min(rank(sender) << 3 | way)) as usize
        });
        let sender = &mut self.0[opaque_index(way) % 8];
        if sender.0 & SenderState::FINGERPRINT != fingerprint || sender.has_expired(now) {
            sender.0 = fingerprint;
        }
        sender
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time((1_000_000 + millis) * 1_000_000)
    }

    #[test]
    fn only_a_frame_after_a_pause_is_a_retry() {
        let set = &mut SenderSet::zeroed();
        assert_eq!(
            [0, 100, 300, 400].map(|millis| set.entry(1 << 40, at(millis)).ask(at(millis))),
            [true, false, true, false]
        );
        assert_eq!([set.entry(1 << 40, at(500)).asks(), set.entry(1 << 40, at(20_000)).asks()], [2, 0]);
    }

    #[test]
    fn strangers_displace_neither_a_face_nor_one_who_has_asked_again() {
        let set = &mut SenderSet::zeroed();
        set.entry(1 << 40, at(0)).note_face(at(0));
        for millis in [0, 300] {
            set.entry(2 << 40, at(millis)).ask(at(millis));
        }
        for stranger in 3..1000 {
            set.entry(stranger << 40, at(400)).ask(at(400));
        }
        assert!(set.entry(1 << 40, at(500)).has_face() && set.entry(2 << 40, at(500)).asks() == 2);
    }
}

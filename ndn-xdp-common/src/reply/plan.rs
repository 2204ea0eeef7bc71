//! Dividing a Data packet among frames, as the forwarder would for that face.

use bytemuck::{Pod, Zeroable};

use crate::{
    config::Config,
    cs::record::STRIDE,
    face::Framing,
    reason::{Reason, require},
    wire::{
        Frame, MAX_PACKET, Span,
        envelope::{IPV6_FRAGMENT_HEADER, IpFields, IpMarks, Transport, UDP_HEADER},
        lp,
        lp::{ACK_SIZE, Lp},
        tlv,
    },
};

/// Sequence, FragIndex and FragCount, the last two with one-byte values.
pub(super) const NUMBERING: usize = 10 + 3 + 3;
/// The types and lengths of an LpPacket and its Fragment, at their longest.
const WRAPPING: usize = 4 + 4;
/// A CongestionMark field of 1, and its size.
pub(super) const MARK: u64 = u64::from_le_bytes([0xfd, 0x03, 0x40, 1, 1, 0, 0, 0]);
pub(super) const MARK_SIZE: usize = 5;
/// The largest fragment whose frame fits a kernel buffer of 2 KiB. Over a veth that buffer goes into the
/// peer's socket, which holds only half as many of 4 KiB.
const SMALL_FRAGMENT: usize = 1344;
pub const MAX_FRAGMENTS: usize = MAX_PACKET.div_ceil(STRIDE);
/// Room for the headers of any frame that we make.
pub const HEADERS: usize = 2 << 10;
/// More Acks than a frame of 1,500 bytes can carry.
pub const MAX_PIGGYBACKED_ACKS: usize = 128;

/// How a reply is divided into frames.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct FragmentPlan {
    pub count: usize,
    /// Bytes of Data in each frame but the last. In IP fragments, `head` counts among them.
    pub fragment_size: usize,
    pub size: usize,
    /// For IP fragments, the bytes of the datagram that precede the Data. Otherwise zero.
    pub head: usize,
    /// Whether the first frame has a CongestionMark. Only a reply in several frames has room for one.
    pub is_marked: u64,
}

impl FragmentPlan {
    /// Fails if the forwarder has not been seen to send this face so much.
    #[inline(always)]
    pub fn new(size: usize, interest: &Frame, framing: &Framing, config: &Config) -> Result<Self, Reason> {
        require(interest.lp.acks.len <= MAX_PIGGYBACKED_ACKS * ACK_SIZE, Reason::TooManyAcks)?;
        let flow = &interest.envelope.flow;
        let limit = if flow.transport.is_udp() { config.udp_mtu } else { MAX_PACKET };
        let room = (framing.mtu as usize).saturating_sub(flow.transport.overhead()).min(limit);
        let echoes = echoes_size(&interest.lp);
        if wrapped_size(echoes, size) <= room {
            return Ok(Self { count: 1, fragment_size: size, size, head: 0, is_marked: 0 });
        }
        require(!flow.transport.is_udp() || config.udp_fragments != 0, Reason::OverMtu)?;
        let largest_datagram =
            if framing.has_link_fragments == 0 { limit } else { limit.min(framing.link_packet as usize) };
        if framing.has_ip_fragments != 0 && wrapped_size(echoes, size) <= largest_datagram {
            return Self::in_ip_fragments(size, echoes, flow.transport, framing);
        }
        // An operator who lowers `udp_mtu` asks for these, but no forwarder reassembles them from a UDP group.
        let is_asked_for = limit < MAX_PACKET && !flow.to.mac.is_group();
        require(framing.has_link_fragments != 0 || is_asked_for, Reason::OverMtu)?;
        Self::in_link_fragments(size, echoes, flow.transport, room)
    }

    #[inline(always)]
    fn in_ip_fragments(size: usize, echoes: usize, transport: Transport, framing: &Framing) -> Result<Self, Reason> {
        let extension = if transport == Transport::UDP6 { IPV6_FRAGMENT_HEADER } else { 0 };
        let fragment_size =
            (framing.mtu as usize + UDP_HEADER).saturating_sub(transport.overhead() + extension) / 8 * 8;
        // The first fragment must hold every header.
        require(fragment_size >= 2 * STRIDE, Reason::OverMtu)?;
        let mut plan = Self { count: 0, fragment_size, size, head: 0, is_marked: 0 };
        plan.set_fields_in_datagram(echoes);
        Ok(plan)
    }

    #[inline(always)]
    fn set_fields_in_datagram(&mut self, fields: usize) {
        self.head = UDP_HEADER + wrapped_size(fields, self.size) - self.size;
        self.count = (self.head + self.size).div_ceil(self.fragment_size.max(1));
    }

    #[inline(always)]
    fn in_link_fragments(size: usize, echoes: usize, transport: Transport, room: usize) -> Result<Self, Reason> {
        let fragment_size = room.saturating_sub(WRAPPING + NUMBERING + echoes + MARK_SIZE) / STRIDE * STRIDE;
        require(fragment_size != 0, Reason::OverMtu)?;
        let is_just_over = transport.is_udp() && fragment_size < SMALL_FRAGMENT + 4 * STRIDE;
        let count = size.div_ceil(if is_just_over { fragment_size.min(SMALL_FRAGMENT) } else { fragment_size });
        // Even fragments are smaller, for the same number of frames. The check spares BPF a panic.
        let fragment_size = size
            .checked_div(count)
            .map_or(fragment_size, |even| (even + 1).next_multiple_of(STRIDE).min(fragment_size));
        Ok(Self { count: size.div_ceil(fragment_size.max(1)), fragment_size, size, head: 0, is_marked: 0 })
    }

    /// Adds a CongestionMark to a reply of several frames, unless its datagram would then be over `limit`.
    #[inline(always)]
    pub fn mark(&mut self, interest: &Lp, limit: usize) {
        let fields = echoes_size(interest) + MARK_SIZE;
        if self.is_in_ip_fragments() {
            if wrapped_size(fields, self.size) > limit {
                return;
            }
            self.set_fields_in_datagram(fields);
        }
        self.is_marked = 1;
    }

    /// Whether the reply is one frame with no link header.
    #[inline(always)]
    pub fn is_bare(&self, interest: &Lp) -> bool {
        self.count == 1 && interest.token.len == 0 && !interest.has(lp::HAS_TX_SEQUENCE)
    }

    #[inline(always)]
    pub fn is_in_ip_fragments(&self) -> bool {
        self.head != 0
    }

    #[inline(always)]
    pub(super) fn is_in_link_fragments(&self) -> bool {
        self.count > 1 && !self.is_in_ip_fragments()
    }

    /// The part of the Data that frame `index` carries.
    #[inline(always)]
    pub fn fragment(&self, index: usize) -> Span {
        let at = (index * self.fragment_size).saturating_sub(self.head);
        Span { at, len: ((index + 1) * self.fragment_size - self.head).min(self.size) - at }
    }

    /// The part of the Data in the link packet that frame `index` belongs to.
    #[inline(always)]
    pub fn link_payload(&self, index: usize) -> Span {
        if self.is_in_ip_fragments() { Span { at: 0, len: self.size } } else { self.fragment(index) }
    }

    /// Whether frame `index` starts a link packet, and so has its headers.
    #[inline(always)]
    pub fn starts_link_packet(&self, index: usize) -> bool {
        index == 0 || !self.is_in_ip_fragments()
    }

    #[inline(always)]
    pub fn ip_fields(&self, index: usize, marks: IpMarks, id: u32) -> IpFields {
        if self.is_in_ip_fragments() {
            IpFields { marks, id, offset: index * self.fragment_size, most: self.fragment_size }
        } else {
            IpFields::whole(marks, id)
        }
    }
}

#[inline(always)]
pub(super) fn token_size(interest: &Lp) -> usize {
    if interest.token.len == 0 { 0 } else { 2 + interest.token.len }
}

/// The PIT token and the Ack that the first frame of a reply returns.
#[inline(always)]
pub(super) fn echoes_size(interest: &Lp) -> usize {
    token_size(interest) + if interest.has(lp::HAS_TX_SEQUENCE) { ACK_SIZE } else { 0 }
}

/// A packet goes bare when it has no header fields.
#[inline(always)]
pub(super) fn wrapped_size(fields: usize, payload: usize) -> usize {
    if fields == 0 { payload } else { tlv::size(fields + tlv::size(payload)) }
}

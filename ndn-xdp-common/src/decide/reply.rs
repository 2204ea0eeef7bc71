//! Cutting a Data packet into frames, and writing the headers of the frames that we send.

use bytemuck::{Pod, Zeroable};

use crate::{
    Outcome,
    face::{Face, Framing, Unacked},
    layout::{Config, HEADERS},
    record::STRIDE,
    wire::{
        Bytes, BytesMut, Frame, MAX_PACKET, Span, Writer,
        checksum::Sum,
        envelope::{Carrier, IPV6_FRAGMENT_HEADER, IpFields, IpMarks, MIN_FRAME, Route, UDP_CHECKSUM_AT, UDP_HEADER},
        forget,
        lp::{self, ACK_HEADER, ACK_SIZE, Lp, MAX_TOKEN},
        require, tlv,
    },
};

/// Sequence, FragIndex and FragCount, the last two with one-byte values.
const NUMBERING: usize = 10 + 3 + 3;
/// The types and lengths of an LpPacket and its Fragment, at their longest.
const WRAPPING: usize = 4 + 4;
/// A CongestionMark field of 1, and its size.
const MARK: (u64, usize) = (u64::from_le_bytes([0xfd, 0x03, 0x40, 1, 1, 0, 0, 0]), 5);
const CONGESTION_NACK: [u8; 9] = [0xfd, 0x03, 0x20, 0x05, 0xfd, 0x03, 0x21, 0x01, 50];
/// The largest piece whose frame fits a kernel buffer of 2 KiB. Over a veth that buffer goes into the
/// peer's socket, which holds only half as many of 4 KiB.
const SMALL_PIECE: usize = 1344;
pub const MAX_PIECES: usize = MAX_PACKET.div_ceil(STRIDE);
/// More Acks than a frame of 1,500 bytes can carry.
pub const MAX_RIDING_ACKS: usize = 128;

/// How a reply is divided into frames.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Cut {
    pub count: usize,
    /// Bytes of Data in each frame but the last. In IP fragments, `head` counts among them.
    pub piece: usize,
    pub size: usize,
    /// For IP fragments, the bytes of the datagram that precede the Data. Otherwise zero.
    pub head: usize,
    /// Whether the first frame has a CongestionMark. Only a reply in several frames has room for one.
    pub is_marked: u64,
}

impl Cut {
    /// Fails if the forwarder has not been seen to send this face so much.
    #[inline(always)]
    pub fn new(size: usize, interest: &Frame, framing: &Framing, config: &Config) -> Result<Self, Outcome> {
        require(interest.lp.acks.len <= MAX_RIDING_ACKS * ACK_SIZE, Outcome::TooManyAcks)?;
        let route = &interest.envelope.route;
        let limit = if route.carrier.is_udp() { config.udp_mtu } else { MAX_PACKET };
        let room = (framing.mtu as usize).saturating_sub(route.carrier.overhead()).min(limit);
        let echoes = echoes_size(&interest.lp);
        if wrapped_size(echoes, size) <= room {
            return Ok(Self { count: 1, piece: size, size, head: 0, is_marked: 0 });
        }
        require(!route.carrier.is_udp() || config.udp_fragments != 0, Outcome::OverMtu)?;
        let largest_datagram =
            if framing.has_link_fragments == 0 { limit } else { limit.min(framing.link_packet as usize) };
        if framing.has_ip_fragments != 0 && wrapped_size(echoes, size) <= largest_datagram {
            return Self::in_ip_fragments(size, echoes, route.carrier, framing);
        }
        // An operator who lowers `udp_mtu` asks for these, but no forwarder reassembles them from a UDP group.
        let is_asked_for = limit < MAX_PACKET && !route.to.mac.is_group();
        require(framing.has_link_fragments != 0 || is_asked_for, Outcome::OverMtu)?;
        Self::in_link_fragments(size, echoes, route.carrier, room)
    }

    #[inline(always)]
    fn in_ip_fragments(size: usize, echoes: usize, carrier: Carrier, framing: &Framing) -> Result<Self, Outcome> {
        let extension = if carrier == Carrier::UDP6 { IPV6_FRAGMENT_HEADER } else { 0 };
        let piece = (framing.mtu as usize + UDP_HEADER).saturating_sub(carrier.overhead() + extension) / 8 * 8;
        // The first fragment must hold every header.
        require(piece >= 2 * STRIDE, Outcome::OverMtu)?;
        let mut cut = Self { count: 0, piece, size, head: 0, is_marked: 0 };
        cut.set_fields_in_datagram(echoes);
        Ok(cut)
    }

    #[inline(always)]
    fn set_fields_in_datagram(&mut self, fields: usize) {
        self.head = UDP_HEADER + wrapped_size(fields, self.size) - self.size;
        self.count = (self.head + self.size).div_ceil(self.piece.max(1));
    }

    #[inline(always)]
    fn in_link_fragments(size: usize, echoes: usize, carrier: Carrier, room: usize) -> Result<Self, Outcome> {
        let piece = room.saturating_sub(WRAPPING + NUMBERING + echoes + MARK.1) / STRIDE * STRIDE;
        require(piece != 0, Outcome::OverMtu)?;
        let is_just_over = carrier.is_udp() && piece < SMALL_PIECE + 4 * STRIDE;
        let count = size.div_ceil(if is_just_over { piece.min(SMALL_PIECE) } else { piece });
        // Even pieces are smaller, for the same number of frames. The check spares BPF a panic.
        let piece = size.checked_div(count).map_or(piece, |even| (even + 1).next_multiple_of(STRIDE).min(piece));
        Ok(Self { count: size.div_ceil(piece.max(1)), piece, size, head: 0, is_marked: 0 })
    }

    /// Adds a CongestionMark to a reply of several frames, unless its datagram would then be over `limit`.
    #[inline(always)]
    pub fn mark(&mut self, interest: &Lp, limit: usize) {
        let fields = echoes_size(interest) + MARK.1;
        if self.is_in_ip_fragments() {
            if wrapped_size(fields, self.size) > limit {
                return;
            }
            self.set_fields_in_datagram(fields);
        }
        self.is_marked = 1;
    }

    #[inline(always)]
    pub fn is_in_ip_fragments(&self) -> bool {
        self.head != 0
    }

    #[inline(always)]
    fn is_in_link_fragments(&self) -> bool {
        self.count > 1 && !self.is_in_ip_fragments()
    }

    /// The part of the Data that frame `index` carries.
    #[inline(always)]
    pub fn piece(&self, index: usize) -> Span {
        let at = (index * self.piece).saturating_sub(self.head);
        Span { at, len: ((index + 1) * self.piece - self.head).min(self.size) - at }
    }

    /// The part of the Data in the link packet that frame `index` belongs to.
    #[inline(always)]
    pub fn link_payload(&self, index: usize) -> Span {
        if self.is_in_ip_fragments() { Span { at: 0, len: self.size } } else { self.piece(index) }
    }

    /// Whether frame `index` starts a link packet, and so has its headers.
    #[inline(always)]
    pub fn starts_link_packet(&self, index: usize) -> bool {
        index == 0 || !self.is_in_ip_fragments()
    }

    #[inline(always)]
    pub fn ip_fields(&self, index: usize, marks: IpMarks, id: u32) -> IpFields {
        if self.is_in_ip_fragments() {
            IpFields { marks, id, offset: index * self.piece, most: self.piece }
        } else {
            IpFields::whole(marks, id)
        }
    }
}

#[inline(always)]
fn token_size(interest: &Lp) -> usize {
    if interest.token.len == 0 { 0 } else { 2 + interest.token.len }
}

/// The PIT token and the Ack that the first frame of a reply returns.
#[inline(always)]
fn echoes_size(interest: &Lp) -> usize {
    token_size(interest) + if interest.has(lp::HAS_TX_SEQUENCE) { ACK_SIZE } else { 0 }
}

/// A packet goes bare when it has no header fields.
#[inline(always)]
fn wrapped_size(fields: usize, payload: usize) -> usize {
    if fields == 0 { payload } else { tlv::size(fields + tlv::size(payload)) }
}

/// Addresses a reply as the forwarder does. The peer's address comes from the Interest, so that a face whose place
/// is being given to another cannot aim the reply at a third party.
#[inline(always)]
pub fn route_back(reply: &mut Route, interest: &Route, face: &Face) {
    (reply.carrier, reply.tag) = (interest.carrier, interest.tag);
    reply.to = if interest.to.mac.is_group() { interest.to } else { interest.from };
    reply.to.mac = face.peer.mac;
    reply.from = face.local;
}

/// A frame being made: `headers` bytes from a buffer, `body` bytes from the store, then zeros.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Outgoing {
    pub headers: usize,
    pub body: usize,
    /// Where the NDN packet starts.
    payload_at: usize,
    /// The size of the NDN packet, of which an IP fragment has only a part.
    payload_len: usize,
    /// The two halves of the UDP checksum. They are apart because an offloading NIC wants only the
    /// first.
    pub pseudo_sum: u64,
    pub datagram_sum: u64,
}

impl Outgoing {
    /// Writes the envelope for an NDN packet of `len` bytes.
    #[inline(always)]
    pub fn begin(&mut self, out: &mut impl BytesMut, route: &Route, len: usize, ip: &IpFields) {
        let mut writer = Writer { bytes: out, at: 0 };
        route.write(&mut writer, len, ip);
        self.payload_len = len;
        (self.payload_at, self.headers, self.body) = (writer.at, writer.at, 0);
    }

    /// The size of the NDN packet that frame `index` of a reply belongs to.
    #[inline(always)]
    pub fn piece_size(cut: &Cut, index: usize, interest: &Lp) -> usize {
        wrapped_size(fields_size(cut, index, interest), cut.link_payload(index).len)
    }

    /// Writes the link header of frame `index` of a reply.
    #[inline(always)]
    pub fn put_piece_header(
        &mut self,
        out: &mut impl BytesMut,
        (cut, index, sequence): (&Cut, usize, u64),
        (frame, interest): (&impl Bytes, &Lp),
    ) {
        self.body = cut.piece(index).len;
        let fields = fields_size(cut, index, interest);
        if fields == 0 || !cut.starts_link_packet(index) {
            return;
        }
        let payload = cut.link_payload(index).len;
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, fields + tlv::size(payload));
        if cut.is_in_link_fragments() {
            writer.put_header(lp::SEQUENCE, 8);
            writer.put(sequence.swap_bytes(), 8);
            writer.put(lp::FRAG_INDEX | 1 << 8 | (index as u64) << 16, 3);
            writer.put(lp::FRAG_COUNT | 1 << 8 | (cut.count as u64) << 16, 3);
        }
        // NFD and NDN-DPDK read the token from the first fragment, and ndnd from the last.
        if interest.token.len != 0 {
            writer.put_header(lp::PIT_TOKEN, interest.token.len);
            writer.copy::<{ MAX_TOKEN / 8 }>(frame, interest.token);
        }
        if index == 0 && cut.is_marked != 0 {
            writer.put(MARK.0, MARK.1);
        }
        if index == 0 && interest.has(lp::HAS_TX_SEQUENCE) {
            put_ack(&mut writer, interest.tx_sequence);
        }
        writer.put_header(lp::FRAGMENT, payload);
        self.headers = writer.at;
    }

    /// The size of the NDN packet that [`Self::put_refusal`] writes.
    #[inline(always)]
    pub fn refusal_size(interest: &Lp, is_nack: bool) -> usize {
        tlv::size(refusal_value_size(interest, is_nack))
    }

    /// Writes a Nack for congestion, whose body is the Interest, or else only the Ack of its frame.
    #[inline(always)]
    pub fn put_refusal(&mut self, out: &mut impl BytesMut, (frame, interest): (&impl Bytes, &Lp), is_nack: bool) {
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, refusal_value_size(interest, is_nack));
        if is_nack && interest.token.len != 0 {
            writer.put_header(lp::PIT_TOKEN, interest.token.len);
            writer.copy::<{ MAX_TOKEN / 8 }>(frame, interest.token);
        }
        if is_nack {
            writer.put(CONGESTION_NACK.word(0), 8);
            writer.put(CONGESTION_NACK[8].into(), 1);
        }
        if interest.has(lp::HAS_TX_SEQUENCE) {
            put_ack(&mut writer, interest.tx_sequence);
        }
        if is_nack {
            self.body = interest.payload.end - interest.payload.at;
            writer.put_header(lp::FRAGMENT, self.body);
        }
        self.headers = writer.at;
    }

    /// Writes an IDLE packet with the Acks that rode on an Interest.
    #[inline(always)]
    pub fn put_riding_acks(&mut self, out: &mut impl BytesMut, frame: &impl Bytes, acks: Span) {
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, acks.len);
        writer.copy::<{ MAX_RIDING_ACKS * ACK_SIZE / 8 }>(frame, acks);
        self.headers = writer.at;
    }

    /// The size of the Acks that the forwarder owes.
    #[inline(always)]
    pub fn owed_acks_size(unacked: Unacked) -> usize {
        unacked.bits.count_ones() as usize * ACK_SIZE
    }

    /// Writes an IDLE packet with the Acks that the forwarder owes, oldest first.
    #[inline(always)]
    pub fn put_owed_acks(&mut self, out: &mut impl BytesMut, unacked: Unacked) {
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, Self::owed_acks_size(unacked));
        self.headers = writer.at;
        for behind in (0..64).rev() {
            // Each Ack is written and only the owed ones are kept, which spares the verifier a branch.
            forget(self);
            writer.at = self.headers;
            put_ack(&mut writer, unacked.newest.wrapping_sub(behind));
            self.headers += (unacked.bits >> behind & 1) as usize * ACK_SIZE;
        }
    }

    /// Fills in the UDP checksum, given the sum of all that follows the headers in the datagram.
    #[inline(always)]
    pub fn seal_udp<B: BytesMut>(&mut self, out: &mut B, route: &Route, body: Sum) {
        let udp = self.payload_at - UDP_HEADER;
        let written = Span { at: udp, len: self.headers - udp };
        let datagram = Sum::of_span::<{ HEADERS / 8 }, B>(out, written).plus(body.moved_by(written.len));
        let pseudo = route.pseudo_header(self.payload_len);
        (self.pseudo_sum, self.datagram_sum) = (pseudo.fold().into(), datagram.fold().into());
        out.set_pair(self.checksum_at(), pseudo.plus(datagram).udp_field());
    }

    #[inline(always)]
    pub const fn checksum_at(&self) -> usize {
        self.payload_at - UDP_HEADER + UDP_CHECKSUM_AT
    }

    #[inline(always)]
    pub const fn unpadded_len(&self) -> usize {
        self.headers + self.body
    }

    /// The minimum leaves out a tag inside the frame, as the receiver strips that first.
    #[inline(always)]
    pub fn padded_len(&self, route: &Route) -> usize {
        self.unpadded_len().max(MIN_FRAME + route.network_at() - crate::wire::envelope::ETHERNET_HEADER)
    }
}

#[inline(always)]
fn fields_size(cut: &Cut, index: usize, interest: &Lp) -> usize {
    let is_first = index == 0 || cut.is_in_ip_fragments();
    (if cut.is_in_link_fragments() { NUMBERING } else { 0 })
        + if is_first { echoes_size(interest) + cut.is_marked as usize * MARK.1 } else { token_size(interest) }
}

#[inline(always)]
fn refusal_value_size(interest: &Lp, is_nack: bool) -> usize {
    let nack = echoes_size(interest) + CONGESTION_NACK.len() + tlv::size(interest.payload.end - interest.payload.at);
    if is_nack { nack } else { ACK_SIZE }
}

#[inline(always)]
fn put_ack(writer: &mut Writer<'_, impl BytesMut>, tx_sequence: u64) {
    writer.put(ACK_HEADER, 4);
    writer.put(tx_sequence.swap_bytes(), 8);
}

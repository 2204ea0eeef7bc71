//! Cutting a Data packet into frames, and writing the headers of the frames that we send.

use bytemuck::{Pod, Zeroable};

use super::face::{Face, Unacked};
use crate::{
    Outcome,
    layout::{Config, HEADERS, Link},
    record::STRIDE,
    wire::{
        Bytes, BytesMut, Frame, MAX_PACKET, Span, Writer,
        checksum::Sum,
        envelope::{MIN_FRAME, Route, UDP_CHECKSUM_AT, UDP_HEADER},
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

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Cut {
    pub count: usize,
    /// Bytes of Data in each frame but the last.
    pub piece: usize,
    pub size: usize,
    /// Whether the first frame has a CongestionMark. Only a reply in several frames has room for one.
    pub is_marked: u64,
}

impl Cut {
    #[inline(always)]
    pub fn new(size: usize, interest: &Frame, link: &Link, config: &Config) -> Result<Self, Outcome> {
        require(interest.lp.acks.len <= MAX_RIDING_ACKS * ACK_SIZE, Outcome::TooManyAcks)?;
        let carrier = interest.envelope.route.carrier;
        let limit = if carrier.is_udp() { config.udp_mtu } else { MAX_PACKET };
        let room = link.mtu.saturating_sub(carrier.overhead()).min(limit);
        let echoes = echoes_size(&interest.lp);
        if wrapped_size(echoes, size) <= room {
            return Ok(Self { count: 1, piece: size, size, is_marked: 0 });
        }
        let piece = room.saturating_sub(WRAPPING + NUMBERING + echoes + MARK.1) / STRIDE * STRIDE;
        require(piece != 0 && (!carrier.is_udp() || config.udp_fragments != 0), Outcome::OverMtu)?;
        let is_just_over = carrier.is_udp() && piece < SMALL_PIECE + 4 * STRIDE;
        let count = size.div_ceil(if is_just_over { piece.min(SMALL_PIECE) } else { piece });
        // Even pieces are smaller, for the same number of frames. The check spares BPF a panic.
        let piece = size.checked_div(count).map_or(piece, |even| (even + 1).next_multiple_of(STRIDE).min(piece));
        Ok(Self { count: size.div_ceil(piece.max(1)), piece, size, is_marked: 0 })
    }

    /// The part of the Data that frame `index` carries.
    #[inline(always)]
    pub fn piece(&self, index: usize) -> Span {
        let at = index * self.piece;
        Span { at, len: self.piece.min(self.size - at) }
    }
}

/// The PIT token and the Ack that the first frame of a reply returns.
#[inline(always)]
fn echoes_size(interest: &Lp) -> usize {
    let token = if interest.token.len == 0 { 0 } else { 2 + interest.token.len };
    token + if interest.has(lp::HAS_TX_SEQUENCE) { ACK_SIZE } else { 0 }
}

/// A packet goes bare when it has no header fields.
#[inline(always)]
fn wrapped_size(fields: usize, payload: usize) -> usize {
    if fields == 0 { payload } else { tlv::size(fields + tlv::size(payload)) }
}

/// Addresses a reply. A multicast Interest is answered to the group, from our own address.
#[inline(always)]
pub fn route_back(reply: &mut Route, interest: &Route, link: &Link, face: &Face) {
    (reply.carrier, reply.tag) = (interest.carrier, interest.tag);
    if interest.to.mac.is_group() {
        (reply.to, reply.from) = (interest.to, face.local);
    } else {
        (reply.to, reply.from) = (interest.from, interest.to);
    }
    reply.from.mac = link.mac;
}

/// A frame being made: `headers` bytes from a buffer, `body` bytes from the store, then zeros.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Outgoing {
    pub headers: usize,
    pub body: usize,
    /// Where the NDN packet starts.
    payload_at: usize,
    /// The two halves of the UDP checksum. They are apart because an offloading NIC wants only the
    /// first.
    pub pseudo_sum: u64,
    pub datagram_sum: u64,
}

impl Outgoing {
    /// Writes the envelope for an NDN packet of `len` bytes.
    #[inline(always)]
    pub fn begin(&mut self, out: &mut impl BytesMut, route: &Route, len: usize, datagram_id: u16) {
        let mut writer = Writer { bytes: out, at: 0 };
        route.write(&mut writer, len, datagram_id);
        (self.payload_at, self.headers, self.body) = (writer.at, writer.at, 0);
    }

    /// The size of the NDN packet in frame `index` of a reply.
    #[inline(always)]
    pub fn piece_size(cut: &Cut, index: usize, interest: &Lp) -> usize {
        wrapped_size(fields_size(cut, index, interest), cut.piece(index).len)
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
        if fields == 0 {
            return;
        }
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, fields + tlv::size(self.body));
        if cut.count > 1 {
            writer.put_header(lp::SEQUENCE, 8);
            writer.put(sequence.swap_bytes(), 8);
            writer.put(lp::FRAG_INDEX | 1 << 8 | (index as u64) << 16, 3);
            writer.put(lp::FRAG_COUNT | 1 << 8 | (cut.count as u64) << 16, 3);
        }
        if index == 0 && interest.token.len != 0 {
            writer.put_header(lp::PIT_TOKEN, interest.token.len);
            writer.copy::<{ MAX_TOKEN / 8 }>(frame, interest.token);
        }
        if index == 0 && cut.is_marked != 0 {
            writer.put(MARK.0, MARK.1);
        }
        if index == 0 && interest.has(lp::HAS_TX_SEQUENCE) {
            put_ack(&mut writer, interest.tx_sequence);
        }
        writer.put_header(lp::FRAGMENT, self.body);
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

    /// Fills in the UDP checksum, given the sum of the body.
    #[inline(always)]
    pub fn seal_udp<B: BytesMut>(&mut self, out: &mut B, route: &Route, body: Sum) {
        let udp = self.payload_at - UDP_HEADER;
        let written = Span { at: udp, len: self.headers - udp };
        let datagram = Sum::of_span::<{ HEADERS / 8 }, B>(out, written).plus(body.moved_by(written.len));
        let pseudo = route.pseudo_header(written.len - UDP_HEADER + self.body);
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
    (if cut.count > 1 { NUMBERING } else { 0 })
        + if index == 0 { echoes_size(interest) + cut.is_marked as usize * MARK.1 } else { 0 }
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

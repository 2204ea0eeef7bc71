//! Writing the headers of a frame that we send.

use bytemuck::{Pod, Zeroable};

use super::plan::{
    FragmentPlan, HEADERS, MARK, MARK_SIZE, MAX_PIGGYBACKED_ACKS, NUMBERING, echoes_size, token_size, wrapped_size,
};
use crate::{
    barrier::verifier_barrier,
    face::{Face, Unacked},
    wire::{
        Bytes, BytesMut, Span, Writer,
        checksum::Sum,
        envelope::{FlowKey, IpFields, MIN_FRAME, Transport, UDP_CHECKSUM_AT, UDP_HEADER, VlanTag},
        lp,
        lp::{ACK_HEADER, ACK_SIZE, Lp, MAX_TOKEN},
        tlv,
    },
};

const CONGESTION_NACK: [u8; 9] = [0xfd, 0x03, 0x20, 0x05, 0xfd, 0x03, 0x21, 0x01, 50];

/// Addresses a reply as the forwarder does. The peer's address comes from the Interest, so that a face whose place
/// is being given to another cannot aim the reply at a third party.
#[inline(always)]
pub fn flow_back(reply: &mut FlowKey, interest: &FlowKey, face: &Face) {
    reply.transport = interest.transport;
    reply.tag = interest.tag;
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
    pub pseudo_sum: Sum,
    pub datagram_sum: Sum,
}

impl Outgoing {
    /// Writes the envelope for an NDN packet of `len` bytes.
    #[inline(always)]
    pub fn begin(&mut self, out: &mut impl BytesMut, flow: &FlowKey, len: usize, ip: &IpFields) {
        let mut writer = Writer { bytes: out, at: 0 };
        flow.write(&mut writer, len, ip);
        self.payload_len = len;
        self.payload_at = writer.at;
        self.headers = writer.at;
        self.body = 0;
    }

    /// Writes all the headers of an untagged frame whose body is a whole packet, given the body's length and sum. Every
    /// offset in `out` is a constant.
    #[inline(always)]
    pub fn put_bare(&mut self, out: &mut impl BytesMut, flow: &FlowKey, (len, sum): (usize, Sum), ip: &IpFields) {
        let with = |transport| FlowKey { transport, tag: VlanTag::NONE, ..*flow };
        match flow.transport {
            Transport::ETHERNET => self.begin(out, &with(Transport::ETHERNET), len, ip),
            Transport::UDP4 => self.put_bare_datagram(out, &with(Transport::UDP4), (len, sum), ip),
            _ => self.put_bare_datagram(out, &with(Transport::UDP6), (len, sum), ip),
        }
        self.body = len;
    }

    #[inline(always)]
    fn put_bare_datagram(&mut self, out: &mut impl BytesMut, flow: &FlowKey, (len, sum): (usize, Sum), ip: &IpFields) {
        self.begin(out, flow, len, ip);
        let udp_header = Sum::of_word(flow.udp_header(len));
        self.set_udp_sums(flow.pseudo_header(len), udp_header.plus(sum));
        out.set_word(self.checksum_at(), self.udp_checksum().into());
    }

    /// The size of the NDN packet that frame `index` of a reply belongs to.
    #[inline(always)]
    pub fn fragment_size(plan: &FragmentPlan, index: usize, interest: &Lp) -> usize {
        wrapped_size(fields_size(plan, index, interest), plan.link_payload(index).len)
    }

    /// Writes the link header of frame `index` of a reply.
    #[inline(always)]
    pub fn put_fragment_header(
        &mut self,
        out: &mut impl BytesMut,
        (plan, index, sequence): (&FragmentPlan, usize, u64),
        (frame, interest): (&impl Bytes, &Lp),
    ) {
        self.body = plan.fragment(index).len;
        let fields = fields_size(plan, index, interest);
        if fields == 0 || !plan.starts_link_packet(index) {
            return;
        }
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, fields + tlv::size(plan.link_payload(index).len));
        writer.merge_paths(&mut self.headers);
        if plan.is_in_link_fragments() {
            writer.put_header(lp::SEQUENCE, 8);
            writer.put(sequence.swap_bytes(), 8);
            writer.put(lp::FRAG_INDEX | 1 << 8 | (index as u64) << 16, 3);
            writer.put(lp::FRAG_COUNT | 1 << 8 | (plan.count as u64) << 16, 3);
        }
        // NFD and NDN-DPDK read the token from the first fragment, and ndnd from the last.
        if interest.token.len != 0 {
            writer.put_header(lp::PIT_TOKEN, interest.token.len);
            writer.copy::<{ MAX_TOKEN / 8 }>(frame, interest.token);
        }
        writer.merge_paths(&mut self.headers);
        if index == 0 && plan.is_marked != 0 {
            writer.put(MARK, MARK_SIZE);
        }
        if index == 0 && interest.has(lp::HAS_TX_SEQUENCE) {
            put_ack(&mut writer, interest.tx_sequence);
        }
        writer.put_header(lp::FRAGMENT, plan.link_payload(index).len);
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

    /// Writes an IDLE packet with the Acks that were piggybacked on an Interest.
    #[inline(always)]
    pub fn put_piggybacked_acks(&mut self, out: &mut impl BytesMut, frame: &impl Bytes, acks: Span) {
        let mut writer = Writer { bytes: out, at: self.headers };
        writer.put_header(lp::LP_PACKET, acks.len);
        writer.copy::<{ MAX_PIGGYBACKED_ACKS * ACK_SIZE / 8 }>(frame, acks);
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
            verifier_barrier(self);
            writer.at = self.headers;
            put_ack(&mut writer, unacked.newest.wrapping_sub(behind));
            self.headers += (unacked.bits >> behind & 1) as usize * ACK_SIZE;
        }
    }

    /// Fills in the UDP checksum, given the sum of all that follows the headers in the datagram.
    #[inline(always)]
    pub fn seal_udp<B: BytesMut>(&mut self, out: &mut B, flow: &FlowKey, body: Sum) {
        let udp = self.payload_at - UDP_HEADER;
        let written = Span { at: udp, len: self.headers - udp };
        let datagram = Sum::of_span::<{ HEADERS / 8 }, B>(out, written).plus(body.moved_by(written.len));
        self.set_udp_sums(flow.pseudo_header(self.payload_len), datagram);
        out.set_pair(self.checksum_at(), self.udp_checksum());
    }

    #[inline(always)]
    fn set_udp_sums(&mut self, pseudo_header: Sum, datagram: Sum) {
        self.pseudo_sum = pseudo_header;
        self.datagram_sum = datagram;
    }

    #[inline(always)]
    fn udp_checksum(&self) -> u16 {
        self.pseudo_sum.plus(self.datagram_sum).udp_field()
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
    pub fn padded_len(&self, flow: &FlowKey) -> usize {
        self.unpadded_len().max(MIN_FRAME + flow.network_at() - crate::wire::envelope::ETHERNET_HEADER)
    }
}

#[inline(always)]
fn fields_size(plan: &FragmentPlan, index: usize, interest: &Lp) -> usize {
    let is_first = index == 0 || plan.is_in_ip_fragments();
    (if plan.is_in_link_fragments() { NUMBERING } else { 0 })
        + if is_first { echoes_size(interest) + plan.is_marked as usize * MARK_SIZE } else { token_size(interest) }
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

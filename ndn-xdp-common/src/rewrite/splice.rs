//! Adding an element to an arriving frame, by giving the frame a longer start.

use crate::wire::{
    Bytes, BytesMut, Frame, MAX_PACKET, Span,
    checksum::Sum,
    envelope::{
        IPV4_CHECKSUM_AT, IPV4_LENGTH_AT, IPV6_LENGTH_AT, Transport, UDP_CHECKSUM_AT, UDP_HEADER, UDP_LENGTH_AT,
    },
};

/// Words in the longest envelope, and in the longest new start.
pub const ENVELOPE_WORDS: usize = 10;
const HEAD_WORDS: usize = 128;

/// A new start for a frame: `len` bytes that replace its first `len - growth`.
pub struct NewHead {
    pub len: usize,
    pub growth: usize,
}

/// Whether the forwarder and the link could carry the frame with a link packet of `size` bytes.
#[inline(always)]
pub fn fits(size: usize, frame: &Frame, mtu: usize) -> bool {
    size <= MAX_PACKET && size + frame.envelope.flow.transport.overhead() <= mtu && !frame.envelope.is_ip_fragment()
}

/// Corrects the lengths and checksums in a lengthened datagram. Checksums are adjusted, not made anew,
/// so a datagram that arrived damaged is still dropped.
#[inline(always)]
pub fn mend_udp<F: Bytes, B: BytesMut>(out: &mut B, bytes: &F, frame: &Frame, head: &NewHead) {
    let flow = &frame.envelope.flow;
    let ip = flow.network_at();
    let udp = frame.envelope.payload.at - UDP_HEADER;
    let growth = head.growth as u16;
    let lengthen = |out: &mut B, at| out.set_pair(at, bytes.be16(at).wrapping_add(growth).swap_bytes());
    lengthen(out, udp + UDP_LENGTH_AT);
    if flow.transport == Transport::UDP4 {
        lengthen(out, ip + IPV4_LENGTH_AT);
        let header = Sum::of_word(u64::from(!(bytes.word(ip + IPV4_CHECKSUM_AT) as u16)));
        out.set_pair(ip + IPV4_CHECKSUM_AT, !header.plus(Sum::of_be16(growth)).fold());
    } else {
        lengthen(out, ip + IPV6_LENGTH_AT);
    }
    if bytes.be16(udp + UDP_CHECKSUM_AT) == 0 {
        return;
    }
    // A valid datagram sums to zero, so the part that we keep is the negative of the rest.
    let len = frame.envelope.payload.end - frame.envelope.payload.at;
    let old_head = Sum::of_span::<HEAD_WORDS, F>(bytes, Span { at: udp, len: head.len - head.growth - udp });
    let kept = Sum::default().minus(flow.pseudo_header(len).plus(old_head));
    out.set_pair(udp + UDP_CHECKSUM_AT, 0);
    let new_head = Sum::of_span::<HEAD_WORDS, B>(out, Span { at: udp, len: head.len - udp });
    let sum = flow.pseudo_header(len + head.growth).plus(new_head).plus(kept.moved_by(head.growth));
    out.set_pair(udp + UDP_CHECKSUM_AT, sum.udp_field());
}

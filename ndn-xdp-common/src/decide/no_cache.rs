//! Adding a NoCache tag to arriving Data, so that the forwarder delivers it without storing it.

use crate::wire::{
    Bytes, BytesMut, Frame, MAX_PACKET, Span, Writer,
    checksum::Sum,
    envelope::{Carrier, IPV4_CHECKSUM_AT, IPV4_LENGTH_AT, IPV6_LENGTH_AT, UDP_CHECKSUM_AT, UDP_HEADER, UDP_LENGTH_AT},
    lp, tlv,
};

const NO_CACHE: [u8; 9] = [0xfd, 0x03, 0x34, 0x05, 0xfd, 0x03, 0x35, 0x01, 0x01];
/// Words that may precede the tag: enough for any envelope and all known fields.
const HEAD_WORDS: usize = 32;

/// A new start for a frame: `len` bytes that replace its first `len - growth`.
pub struct NewHead {
    pub len: usize,
    pub growth: usize,
}

/// Writes the frame's start with the tag into `out`. Gives nothing if the forwarder or the link
/// could not carry the result.
#[inline(always)]
pub fn tag<F: Bytes, B: BytesMut>(out: &mut B, bytes: &F, frame: &Frame, mtu: usize) -> Option<NewHead> {
    let (envelope, link) = (&frame.envelope, &frame.lp);
    let (start, carrier) = (envelope.payload.at, envelope.route.carrier);
    let (size, is_bare) = (link.payload.end - start, link.fields_at == 0);
    let fields_at = if is_bare { start } else { link.fields_at };
    let value = NO_CACHE.len() + if is_bare { tlv::size(size) } else { link.payload.end - fields_at };
    let new_size = tlv::size(value);
    let fits = new_size <= MAX_PACKET && new_size + carrier.overhead() <= mtu;
    if !fits || envelope.is_ip_fragment() || link.policy_at > (HEAD_WORDS - 4) * 8 {
        return None;
    }

    let mut writer = Writer { bytes: out, at: 0 };
    writer.copy::<HEAD_WORDS>(bytes, Span { at: 0, len: start });
    writer.put_header(lp::LP_PACKET, value);
    writer.copy::<HEAD_WORDS>(bytes, Span { at: fields_at, len: link.policy_at - fields_at });
    writer.put(NO_CACHE.word(0), 8);
    writer.put(NO_CACHE[8].into(), 1);
    if is_bare {
        writer.put_header(lp::FRAGMENT, size);
    }
    Some(NewHead { len: writer.at, growth: new_size - size })
}

/// Corrects the lengths and checksums in a tagged datagram. Checksums are adjusted, not made anew,
/// so a datagram that arrived damaged is still dropped.
#[inline(always)]
pub fn mend_udp<F: Bytes, B: BytesMut>(out: &mut B, bytes: &F, frame: &Frame, head: &NewHead) {
    let route = &frame.envelope.route;
    let (ip, udp) = (route.network_at(), frame.envelope.payload.at - UDP_HEADER);
    let growth = head.growth as u16;
    let lengthen = |out: &mut B, at| out.set_pair(at, bytes.be16(at).wrapping_add(growth).swap_bytes());
    lengthen(out, udp + UDP_LENGTH_AT);
    if route.carrier == Carrier::UDP4 {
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
    let kept = Sum::default().minus(route.pseudo_header(len).plus(old_head));
    out.set_pair(udp + UDP_CHECKSUM_AT, 0);
    let new_head = Sum::of_span::<HEAD_WORDS, B>(out, Span { at: udp, len: head.len - udp });
    let sum = route.pseudo_header(len + head.growth).plus(new_head).plus(kept.moved_by(head.growth));
    out.set_pair(udp + UDP_CHECKSUM_AT, sum.udp_field());
}

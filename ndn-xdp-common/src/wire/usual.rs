//! A short way to parse the usual Interest. Whatever it accepts, the general parser reads in the same way.
//!
//! The usual Interest is untagged, whole, and under 253 bytes. It is bare or has only a PIT token. After its name it has
//! selectors, a Nonce, a lifetime and a HopLimit, all but the Nonce optional.

use super::{
    bytes::{Bytes, Extent, Span},
    envelope::{
        ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_NDN, Endpoint, Envelope, FlowKey, IPV4_HEADER,
        IPV6_HEADER, Ip, IpFragment, Mac, PROTOCOL_UDP, Transport, UDP_HEADER, VlanTag,
    },
    frame::Frame,
    lp,
    lp::{Lp, MAX_TOKEN},
    packet::{
        CAN_BE_PREFIX, DEFAULT_LIFETIME_MS, FEW_HOPS, HOP_LIMIT, LIFETIME, MANY_HOPS, MUST_BE_FRESH, NONCE, Packet,
    },
    tlv,
};

/// A larger first byte starts a length of several bytes.
const MAX_SHORT_LENGTH: usize = 252;

impl Frame {
    /// False for any other frame, and `self` then means nothing. `head` has the same bytes as `frame`, and is read only at
    /// constant offsets.
    #[inline(always)]
    pub fn read_usual_interest<H, B>(&mut self, head: &H, frame: &B, len: usize) -> bool
    where
        H: Bytes + ?Sized,
        B: Bytes + ?Sized,
    {
        let Some(mut word) = self.envelope.read_usual(head, len) else { return false };
        let Extent { mut at, end: limit, .. } = self.envelope.payload;
        let end = at + 2 + byte(word, 1);
        if byte(word, 1) > MAX_SHORT_LENGTH || end > limit || end < limit && self.envelope.flow.transport.is_udp() {
            return false;
        }
        self.lp.set_whole(at, end);
        if byte(word, 0) == lp::LP_PACKET as usize {
            let Some(payload_at) = self.lp.read_only_token(frame, word) else { return false };
            at = payload_at;
            word = frame.word(at);
        }
        self.packet.read_usual(frame, word, at, end)
    }
}

#[inline(always)]
fn byte(word: u64, index: usize) -> usize {
    (word >> (8 * index) & 0xff) as usize
}

#[inline(always)]
fn be16(word: u64, index: usize) -> usize {
    ((word >> (8 * index)) as u16).swap_bytes().into()
}

/// Whether the word starts with that type and length.
#[inline(always)]
fn starts(word: u64, kind: u64, len: u64) -> bool {
    word & 0xffff == kind | len << 8
}

impl Envelope {
    /// Reads a frame only as far as shows that it is an Interest, bare or with only a PIT token. False for any other, and
    /// `self` then means nothing.
    #[inline(always)]
    pub fn read_around_interest<B: Bytes + ?Sized>(&mut self, frame: &B, len: usize) -> bool {
        const KINDS: u64 = 0x00ff_00ff;
        self.read_usual(frame, len).is_some_and(|word| {
            byte(word, 0) == tlv::INTEREST as usize
                || word & KINDS == lp::LP_PACKET | lp::PIT_TOKEN << 16
                    && frame.word(self.payload.at + 4 + byte(word, 3)) & KINDS == lp::FRAGMENT | tlv::INTEREST << 16
        })
    }

    /// Gives the first word of the payload.
    #[inline(always)]
    fn read_usual<H: Bytes + ?Sized>(&mut self, head: &H, len: usize) -> Option<u64> {
        const IP: usize = ETHERNET_HEADER;
        /// The version and header length, and all of the fragment field but Don't Fragment.
        const IPV4_FIXED_BITS: u64 = 0xff3f_0000_0000_00ff;
        let to = Mac(head.word(0) & Mac::BITS);
        let from = head.word(6);
        let mut fill = |transport, [from_ip, to_ip]: [Ip; 2], ports: u64, at, end| {
            self.flow = FlowKey {
                from: Endpoint { mac: Mac(from & Mac::BITS), ip: from_ip, port: be16(ports, 0) as u64 },
                to: Endpoint { mac: to, ip: to_ip, port: be16(ports, 2) as u64 },
                transport,
                tag: VlanTag::NONE,
            };
            self.fragment = IpFragment { id: 0, offset: 0, more: 0, at: 0 };
            self.payload = Extent { at, seen: end, end };
            head.word(at)
        };
        match be16(from, 6) as u16 {
            ETHERTYPE_NDN => Some(fill(Transport::ETHERNET, [Ip(0, 0); 2], 0, IP, len)),
            ETHERTYPE_IPV4 => {
                let first = head.word(IP);
                let udp = head.word(IP + IPV4_HEADER);
                let end = IP + be16(first, 2);
                let is_udp = first & IPV4_FIXED_BITS == 0x45 && byte(head.word(IP + 8), 1) == PROTOCOL_UDP.into();
                if !is_udp || end > len || end != IP + IPV4_HEADER + be16(udp, 4) {
                    return None;
                }
                let addresses = head.word(IP + 12);
                let ips = [Ip(addresses & 0xffff_ffff, 0), Ip(addresses >> 32, 0)];
                Some(fill(Transport::UDP4, ips, udp, IP + IPV4_HEADER + UDP_HEADER, end))
            }
            ETHERTYPE_IPV6 => {
                let first = head.word(IP);
                let udp = head.word(IP + IPV6_HEADER);
                let end = IP + IPV6_HEADER + be16(first, 4);
                let is_udp = byte(first, 0) >> 4 == 6 && byte(first, 6) == PROTOCOL_UDP.into();
                if !is_udp || end > len || be16(first, 4) != be16(udp, 4) {
                    return None;
                }
                let ips = [Ip(head.word(IP + 8), head.word(IP + 16)), Ip(head.word(IP + 24), head.word(IP + 32))];
                Some(fill(Transport::UDP6, ips, udp, IP + IPV6_HEADER + UDP_HEADER, end))
            }
            _ => None,
        }
    }
}

impl Lp {
    #[inline(always)]
    fn set_whole(&mut self, at: usize, end: usize) {
        self.flags = lp::HAS_PAYLOAD;
        self.index = 0;
        self.count = 1;
        self.token.len = 0;
        self.acks.len = 0;
        self.fields_at = 0;
        self.policy_at = at;
        self.payload = Extent { at, seen: end, end };
    }

    /// `word` starts the LpPacket. Gives the place of its payload.
    #[inline(always)]
    fn read_only_token<B: Bytes + ?Sized>(&mut self, frame: &B, word: u64) -> Option<usize> {
        let token = Span { at: self.payload.at + 4, len: byte(word, 3) };
        if byte(word, 2) != lp::PIT_TOKEN as usize || !matches!(token.len, 1..=MAX_TOKEN) {
            return None;
        }
        let fragment = frame.word(token.end());
        let at = token.end() + 2;
        if byte(fragment, 0) != lp::FRAGMENT as usize || at + byte(fragment, 1) != self.payload.end {
            return None;
        }
        self.flags = lp::HAS_PAYLOAD | lp::IS_WRAPPED;
        self.token = token;
        self.last_kind = lp::PIT_TOKEN;
        self.fields_at = token.at - 2;
        self.policy_at = token.end();
        self.payload.at = at;
        Some(at)
    }
}

impl Packet {
    /// `word` is the one at `at`, where the Interest starts.
    #[inline(always)]
    fn read_usual<B: Bytes + ?Sized>(&mut self, frame: &B, word: u64, at: usize, end: usize) -> bool {
        let name = Span { at: at + 4, len: byte(word, 3) };
        if word & 0x00ff_00ff != tlv::INTEREST | tlv::NAME << 16 || at + 2 + byte(word, 1) != end || name.len == 0 {
            return false;
        }
        self.kind = tlv::INTEREST;
        self.name = name;
        self.end = end;
        self.cursor = end;
        self.flags = NONCE;
        self.lifetime_ms = DEFAULT_LIFETIME_MS;
        // Nothing is checked against `end` on the way, as the last element must end just there.
        let mut at = name.end();
        let mut word = frame.word(name.end());
        if !starts(word, tlv::NONCE, 4) {
            for (kind, flag) in [(tlv::CAN_BE_PREFIX, CAN_BE_PREFIX), (tlv::MUST_BE_FRESH, MUST_BE_FRESH)] {
                if starts(word, kind, 0) {
                    self.flags |= flag;
                    at += 2;
                    word >>= 16;
                }
            }
            if !starts(word, tlv::NONCE, 4) {
                return false;
            }
        }
        at += 6;
        word = frame.word(at);
        if at != end && byte(word, 0) == tlv::INTEREST_LIFETIME as usize {
            let len = byte(word, 1);
            if !matches!(len, 1 | 2 | 4) {
                return false;
            }
            self.flags |= LIFETIME;
            self.lifetime_ms = (word >> 16).swap_bytes() >> ((64 - 8 * len) % 64);
            at += 2 + len;
        }
        at == end || self.read_last_hop_limit(frame.word(at)) && at + 3 == end
    }

    #[inline(always)]
    fn read_last_hop_limit(&mut self, word: u64) -> bool {
        self.flags |= if byte(word, 2) < MANY_HOPS.into() { HOP_LIMIT | FEW_HOPS } else { HOP_LIMIT };
        starts(word, tlv::HOP_LIMIT, 1) && byte(word, 2) != 0
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::{vec, vec::Vec};

    use bytemuck::Zeroable;

    use super::*;

    const TAILS: [&[u8]; 11] = [
        &[],
        &[33, 0],
        &[18, 0],
        &[10, 4, 1, 2, 3, 4],
        &[10, 3, 1, 2, 3],
        &[12, 1, 9],
        &[12, 2, 7, 208],
        &[12, 3, 1, 2, 3],
        &[12, 4, 1, 2, 3, 4],
        &[34, 1, 0],
        &[34, 1, 32],
    ];

    fn element(kind: u8, value: &[u8]) -> Vec<u8> {
        [&[kind, value.len() as u8], value].concat()
    }

    /// The Interest bare and with a token, on each transport.
    fn frames(tail: &[u8]) -> Vec<Vec<u8>> {
        let interest = element(5, &[&element(7, &element(8, b"name")), tail].concat());
        let wrapped = element(100, &[element(98, b"token"), element(80, &interest)].concat());
        let framed = |packet: &Vec<u8>| {
            let len = packet.len() as u8;
            let udp = [0x18, 0xdb, 0x18, 0xdc, 0, len + 8, 1, 2];
            let ipv4 = [8, 0, 0x45, 0, 0, len + 28, 1, 2, 0x40, 0, 64, 17, 3, 4, 192, 0, 2, 1, 192, 0, 2, 2];
            let ipv6 = [&[0x86, 0xdd, 0x60, 0, 0, 0, 0, len + 8, 17, 64][..], &[7; 16], &[9; 16]].concat();
            [vec![0x86, 0x24], [&ipv4[..], &udp].concat(), [&ipv6[..], &udp].concat()]
                .map(|envelope| [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2], &envelope[..], packet].concat())
        };
        [interest, wrapped].iter().flat_map(framed).collect()
    }

    /// The programs' copy of a frame is followed by what earlier frames left.
    fn is_usual(bytes: &[u8], len: usize) -> bool {
        let mut usual = Frame::zeroed();
        let is_usual = usual.read_usual_interest(bytes, bytes, len);
        if is_usual {
            assert_eq!(Frame::parse(&bytes[..len]), Ok(usual), "{bytes:?} {len}");
            assert!(Envelope::zeroed().read_around_interest(bytes, len));
        }
        is_usual
    }

    #[test]
    fn it_takes_just_the_runs_of_elements_that_the_general_parser_does() {
        for number in 0..TAILS.len().pow(4) {
            let tail = [0, 1, 2, 3].map(|digit| TAILS[number / TAILS.len().pow(digit) % TAILS.len()]).concat();
            for frame in frames(&tail) {
                assert_eq!(is_usual(&frame, frame.len()), Frame::parse(&frame).is_ok(), "{frame:?}");
            }
        }
    }

    #[test]
    fn no_changed_byte_or_length_makes_the_two_differ() {
        let mut taken = 0;
        for tail in [vec![3], vec![3, 6], vec![1, 2, 3, 8, 10]] {
            for frame in frames(&tail.iter().flat_map(|&index| TAILS[index]).copied().collect::<Vec<u8>>()) {
                let followed = [&frame[..], &[34, 1, 9, 12, 1, 9]].concat();
                for (at, byte) in (0..frame.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                    let mut changed = followed.clone();
                    changed[at] = byte;
                    taken += [frame.len() - 1, frame.len(), frame.len() + 3]
                        .iter()
                        .filter(|&&len| is_usual(&changed, len))
                        .count();
                }
                assert!((0..frame.len()).all(|len| !is_usual(&followed, len)));
            }
        }
        assert!(taken > 100_000, "{taken}");
    }
}

//! Putting Data together from the frames of one direction: IP fragments first, then the
//! NDNLPv2 fragments that may be inside them.

use std::{borrow::Cow, collections::BTreeMap, hash::Hash, time::Duration};

use bytemuck::Zeroable;
use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    Reason,
    events::Event,
    face::FaceKey,
    time::Time,
    wire::{
        Bytes, Extent, MAX_PACKET, Span,
        checksum::Sum,
        envelope::{Envelope, FlowKey, Ip, UDP_CHECKSUM_AT, UDP_HEADER},
        lp::{HAS_PAYLOAD, Lp},
    },
};

/// NFD waits as long for a missing fragment.
const TIMEOUT: Duration = Duration::from_millis(500);
const MAX_PARTIALS: usize = 512;
const MAX_FRAGMENTS: usize = 400;
const MAX_BYTES: usize = MAX_PACKET + UDP_HEADER;

#[derive(Default)]
pub struct Reassembler {
    datagrams: Partials<(u64, Ip, Ip, u64)>,
    packets: Partials<(FaceKey, u64)>,
}

/// The event and the addresses of the frame that started a packet.
type Start = (Event, FlowKey);

pub struct Whole<'a> {
    pub event: Event,
    pub flow: FlowKey,
    pub packet: Cow<'a, [u8]>,
}

impl Reassembler {
    /// Gives a network packet once it is whole.
    pub fn push<'a>(&mut self, event: Event, frame: &'a [u8], now: Time) -> Option<Whole<'a>> {
        let mut envelope = Envelope::zeroed();
        if !matches!(envelope.parse(frame, frame.len()), Ok(()) | Err(Reason::Fragment)) {
            return None;
        }
        let Envelope { flow, fragment, payload } = envelope;
        if !envelope.is_ip_fragment() {
            return self.push_link_packet((event, flow), &frame[payload.at..payload.end], now);
        }

        let bytes = &frame[fragment.at..payload.seen];
        let end = fragment.offset + bytes.len();
        let part = Fragment { start: fragment.offset, end, total: (fragment.more == 0).then_some(end), bytes };
        let key = (event.ifindex, flow.from.ip, flow.to.ip, fragment.id);
        let (start, datagram) = self.datagrams.add(key, part, (event, flow), now)?;
        // IP's identifiers are short and soon reused; the checksum tells if two datagrams were mixed.
        let payload = datagram.get(UDP_HEADER..)?;
        let sum = Sum::of_span::<MAX_BYTES, _>(&datagram[..], Span { at: 0, len: datagram.len() });
        if datagram.be16(UDP_CHECKSUM_AT) != 0 && sum.plus(flow.pseudo_header(payload.len())).fold() != 0xffff {
            self.datagrams.abandoned += 1;
            return None;
        }
        let Whole { event, flow, packet } = self.push_link_packet(start, payload, now)?;
        Some(Whole { event, flow, packet: packet.into_owned().into() })
    }

    fn push_link_packet<'a>(&mut self, (event, flow): Start, bytes: &'a [u8], now: Time) -> Option<Whole<'a>> {
        let mut link = Lp::zeroed();
        link.parse(bytes, &Extent::whole(bytes.len()), flow.transport).ok().filter(|()| link.has(HAS_PAYLOAD))?;
        let bytes = &bytes[link.payload.at..link.payload.end];
        if link.count == 1 {
            return Some(Whole { event, flow, packet: bytes.into() });
        }
        let start = link.index as usize;
        let fragment = Fragment { start, end: start + 1, total: Some(link.count as usize), bytes };
        // Only the first fragment's face is known to have been asked by another interface.
        let key = (FaceKey { ifindex: event.ifindex as u32, ..event.face }, link.first_sequence());
        let ((event, flow), packet) = self.packets.add(key, fragment, (event, flow), now)?;
        Some(Whole { event, flow, packet: packet.into() })
    }

    pub fn expire(&mut self, now: Time) {
        self.datagrams.expire(now);
        self.packets.expire(now);
    }

    /// Packets given up as incomplete or inconsistent.
    pub fn abandoned(&self) -> u64 {
        self.datagrams.abandoned + self.packets.abandoned
    }
}

/// Covers `start..end` of `total`: in bytes for IP, in fragments for NDNLPv2.
struct Fragment<'a> {
    start: usize,
    end: usize,
    total: Option<usize>,
    bytes: &'a [u8],
}

#[derive(Default)]
struct Partial {
    began: Time,
    first: Option<Start>,
    fragments: BTreeMap<usize, (usize, Vec<u8>)>,
    total: Option<usize>,
    covered: usize,
    size: usize,
    /// Its fragments disagreed. It stays until it expires, to swallow the rest of them.
    is_spoiled: bool,
}

impl Partial {
    /// False if the fragment cannot belong with the others.
    fn accept(&mut self, fragment: &Fragment<'_>) -> bool {
        if self.total.zip(fragment.total).is_some_and(|(ours, theirs)| ours != theirs) {
            return false;
        }
        self.total = self.total.or(fragment.total);
        if let Some((&start, (end, bytes))) = self.fragments.range(..fragment.end).next_back()
            && *end > fragment.start
        {
            return start == fragment.start && bytes == fragment.bytes;
        }
        self.fragments.insert(fragment.start, (fragment.end, fragment.bytes.to_vec()));
        self.covered += fragment.end - fragment.start;
        self.size += fragment.bytes.len();
        let furthest = self.fragments.last_key_value().map_or(0, |(_, fragment)| fragment.0);
        self.size <= MAX_BYTES
            && self.fragments.len() <= MAX_FRAGMENTS
            && self.total.is_none_or(|total| furthest <= total)
    }
}

struct Partials<K> {
    /// Oldest first.
    table: LinkedHashMap<K, Partial>,
    abandoned: u64,
}

impl<K> Default for Partials<K> {
    fn default() -> Self {
        Self { table: LinkedHashMap::new(), abandoned: 0 }
    }
}

impl<K: Copy + Eq + Hash> Partials<K> {
    fn add(&mut self, key: K, fragment: Fragment<'_>, start: Start, now: Time) -> Option<(Start, Vec<u8>)> {
        self.expire(now);
        if !self.table.contains_key(&key) {
            if self.table.len() >= MAX_PARTIALS {
                self.table.pop_front();
                self.abandoned += 1;
            }
            self.table.insert(key, Partial { began: now, ..Partial::default() });
        }
        let partial = self.table.get_mut(&key)?;
        if partial.is_spoiled || fragment.start == fragment.end || !partial.accept(&fragment) {
            *partial = Partial { began: partial.began, is_spoiled: true, ..Partial::default() };
            return None;
        }
        if fragment.start == 0 {
            partial.first = Some(start);
        }
        if partial.total != Some(partial.covered) {
            return None;
        }
        let whole = self.table.remove(&key)?;
        let fragments: Vec<Vec<u8>> = whole.fragments.into_values().map(|fragment| fragment.1).collect();
        Some((whole.first?, fragments.concat()))
    }

    fn expire(&mut self, now: Time) {
        while self.table.front().is_some_and(|(_, oldest)| now.since(oldest.began) > TIMEOUT) {
            self.table.pop_front();
            self.abandoned += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(partials: &mut Partials<u64>, key: u64, index: usize, millis: u64) -> Option<Vec<u8>> {
        let fragment = Fragment { start: index, end: index + 1, total: Some(2), bytes: &[index as u8] };
        partials.add(key, fragment, (Event::zeroed(), FlowKey::zeroed()), Time(millis * 1_000_000)).map(|whole| whole.1)
    }

    #[test]
    fn time_is_bounded() {
        let mut partials = Partials::default();
        add(&mut partials, 1, 1, 0);
        add(&mut partials, 2, 1, 0);
        assert_eq!(add(&mut partials, 1, 0, 499), Some(vec![0, 1]));
        assert_eq!(add(&mut partials, 2, 0, 501), None);
    }

    #[test]
    fn memory_is_bounded_and_new_packets_still_complete() {
        let mut partials = Partials::default();
        for key in 0..10_000 {
            add(&mut partials, key, 0, 0);
        }
        assert_eq!(partials.table.len(), MAX_PARTIALS);
        assert_eq!(add(&mut partials, 9_999, 1, 0), Some(vec![0, 1]));
    }
}

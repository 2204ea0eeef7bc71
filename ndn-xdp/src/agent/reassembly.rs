//! Putting Data together from the frames of one direction: IP fragments first, then the
//! NDNLPv2 fragments that may be inside them.

use std::{borrow::Cow, collections::BTreeMap, hash::Hash, time::Duration};

use bytemuck::Zeroable;
use hashlink::LinkedHashMap;
use ndn_xdp_common::{
    Outcome,
    face::FaceKey,
    layout::{Event, Time},
    wire::{
        Bytes, Extent, MAX_PACKET, Span,
        checksum::Sum,
        envelope::{Envelope, Ip, Route, UDP_CHECKSUM_AT, UDP_HEADER},
        lp::{HAS_PAYLOAD, Lp},
    },
};

/// NFD waits as long for a missing fragment.
const TIMEOUT: Duration = Duration::from_millis(500);
const MAX_PARTIALS: usize = 512;
const MAX_PIECES: usize = 400;
const MAX_BYTES: usize = MAX_PACKET + UDP_HEADER;

#[derive(Default)]
pub struct Reassembler {
    datagrams: Partials<(u64, Ip, Ip, u64)>,
    packets: Partials<(FaceKey, u64)>,
}

/// The event and the addresses of the frame that started a packet.
type Start = (Event, Route);

pub struct Whole<'a> {
    pub event: Event,
    pub route: Route,
    pub packet: Cow<'a, [u8]>,
}

impl Reassembler {
    /// Gives a network packet once it is whole.
    pub fn push<'a>(&mut self, event: Event, frame: &'a [u8], now: Time) -> Option<Whole<'a>> {
        let mut envelope = Envelope::zeroed();
        if !matches!(envelope.parse(frame, frame.len()), Ok(()) | Err(Outcome::Fragment)) {
            return None;
        }
        let Envelope { route, piece, payload } = envelope;
        if !envelope.is_ip_fragment() {
            return self.push_link_packet((event, route), &frame[payload.at..payload.end], now);
        }

        let bytes = &frame[piece.at..payload.seen];
        let end = piece.offset + bytes.len();
        let part = Piece { start: piece.offset, end, total: (piece.more == 0).then_some(end), bytes };
        let key = (event.key, route.from.ip, route.to.ip, piece.id);
        let (start, datagram) = self.datagrams.add(key, part, (event, route), now)?;
        // IP's identifiers are short and soon reused; the checksum tells if two datagrams were mixed.
        let payload = datagram.get(UDP_HEADER..)?;
        let sum = Sum::of_span::<MAX_BYTES, _>(&datagram[..], Span { at: 0, len: datagram.len() });
        if datagram.be16(UDP_CHECKSUM_AT) != 0 && sum.plus(route.pseudo_header(payload.len())).fold() != 0xffff {
            self.datagrams.abandoned += 1;
            return None;
        }
        let Whole { event, route, packet } = self.push_link_packet(start, payload, now)?;
        Some(Whole { event, route, packet: packet.into_owned().into() })
    }

    fn push_link_packet<'a>(&mut self, (event, route): Start, bytes: &'a [u8], now: Time) -> Option<Whole<'a>> {
        let mut link = Lp::zeroed();
        link.parse(bytes, &Extent::whole(bytes.len()), route.carrier).ok().filter(|()| link.has(HAS_PAYLOAD))?;
        let bytes = &bytes[link.payload.at..link.payload.end];
        if link.count == 1 {
            return Some(Whole { event, route, packet: bytes.into() });
        }
        let start = link.index as usize;
        let piece = Piece { start, end: start + 1, total: Some(link.count as usize), bytes };
        // Only the first fragment's face is known to have been asked by another interface.
        let key = (FaceKey { ifindex: event.key as u32, ..event.face }, link.first_sequence());
        let ((event, route), packet) = self.packets.add(key, piece, (event, route), now)?;
        Some(Whole { event, route, packet: packet.into() })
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
struct Piece<'a> {
    start: usize,
    end: usize,
    total: Option<usize>,
    bytes: &'a [u8],
}

#[derive(Default)]
struct Partial {
    began: Time,
    first: Option<Start>,
    pieces: BTreeMap<usize, (usize, Vec<u8>)>,
    total: Option<usize>,
    covered: usize,
    size: usize,
    /// Its pieces disagreed. It stays until it expires, to swallow the rest of them.
    is_spoiled: bool,
}

impl Partial {
    /// False if the piece cannot belong with the others.
    fn accept(&mut self, piece: &Piece<'_>) -> bool {
        if self.total.zip(piece.total).is_some_and(|(ours, theirs)| ours != theirs) {
            return false;
        }
        self.total = self.total.or(piece.total);
        if let Some((&start, (end, bytes))) = self.pieces.range(..piece.end).next_back()
            && *end > piece.start
        {
            return start == piece.start && bytes == piece.bytes;
        }
        self.pieces.insert(piece.start, (piece.end, piece.bytes.to_vec()));
        self.covered += piece.end - piece.start;
        self.size += piece.bytes.len();
        let furthest = self.pieces.last_key_value().map_or(0, |(_, piece)| piece.0);
        self.size <= MAX_BYTES && self.pieces.len() <= MAX_PIECES && self.total.is_none_or(|total| furthest <= total)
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
    fn add(&mut self, key: K, piece: Piece<'_>, start: Start, now: Time) -> Option<(Start, Vec<u8>)> {
        self.expire(now);
        if !self.table.contains_key(&key) {
            if self.table.len() >= MAX_PARTIALS {
                self.table.pop_front();
                self.abandoned += 1;
            }
            self.table.insert(key, Partial { began: now, ..Partial::default() });
        }
        let partial = self.table.get_mut(&key)?;
        if partial.is_spoiled || piece.start == piece.end || !partial.accept(&piece) {
            *partial = Partial { began: partial.began, is_spoiled: true, ..Partial::default() };
            return None;
        }
        if piece.start == 0 {
            partial.first = Some(start);
        }
        if partial.total != Some(partial.covered) {
            return None;
        }
        let whole = self.table.remove(&key)?;
        let pieces: Vec<Vec<u8>> = whole.pieces.into_values().map(|piece| piece.1).collect();
        Some((whole.first?, pieces.concat()))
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
        let piece = Piece { start: index, end: index + 1, total: Some(2), bytes: &[index as u8] };
        partials.add(key, piece, (Event::zeroed(), Route::zeroed()), Time(millis * 1_000_000)).map(|whole| whole.1)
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

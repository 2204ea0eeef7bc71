//! The Interests in a pcap or pcapng capture, read by the parser that the kernel runs.

use std::{io::ErrorKind, time::Duration};

use hashlink::LinkedHashSet;
use ndn_xdp_common::wire::{
    Frame, Span,
    envelope::{ETHERTYPE_IPV4, ETHERTYPE_IPV6},
    tlv,
};
use ndn_xdp_core::name;
use pcap_file::{
    DataLink, PcapError, TsResolution,
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader, blocks::interface_description::InterfaceDescriptionOption},
};

use super::{
    Input,
    sink::{Entry, Sink, hash},
};

/// A router's capture shows each Interest again as it is forwarded, within this many others.
const NONCES: usize = 1 << 14;

struct Frames<'a> {
    sink: &'a mut Sink,
    count: u64,
    seen: LinkedHashSet<u64>,
}

pub fn read_pcap(input: Input, sink: &mut Sink) -> Result<(), String> {
    let mut frames = Frames { sink, count: 0, seen: LinkedHashSet::new() };
    let mut reader = PcapReader::new(input).map_err(|error| frames.fault(error))?;
    let header = reader.header();
    let tick = if header.ts_resolution == TsResolution::MicroSecond { 1000 } else { 1 };
    // The checked reader refuses packets that were cut to the snapshot length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet.map_err(|error| frames.fault(error))?;
        let time = Duration::from_secs(packet.ts_sec.into()) + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        frames.push(header.datalink, &packet.data, Some(time))?;
    }
    Ok(())
}

pub fn read_pcapng(input: Input, sink: &mut Sink) -> Result<(), String> {
    let mut frames = Frames { sink, count: 0, seen: LinkedHashSet::new() };
    let mut reader = PcapNgReader::new(input).map_err(|error| frames.fault(error))?;
    // Each interface's kind of link, and its timestamps' ticks in a second.
    let mut interfaces: Vec<(DataLink, u128)> = Vec::new();
    while let Some(block) = reader.next_block() {
        let (interface, data, ticks) = match block.map_err(|error| frames.fault(error))? {
            Block::EnhancedPacket(packet) => (packet.interface_id, packet.data, Some(packet.timestamp.as_nanos())),
            Block::SimplePacket(packet) => (0, packet.data, None),
            Block::SectionHeader(_) => {
                interfaces.clear();
                continue;
            }
            Block::InterfaceDescription(interface) => {
                let resolution = interface.options.iter().find_map(|option| match *option {
                    InterfaceDescriptionOption::IfTsResol(power @ ..0x80) => 10_u128.checked_pow(power.into()),
                    InterfaceDescriptionOption::IfTsResol(power) => Some(1 << (power - 0x80)),
                    _ => None,
                });
                interfaces.push((interface.linktype, resolution.unwrap_or(1_000_000)));
                continue;
            }
            _ => continue,
        };
        let unknown = || format!("frame {} is from an interface that the capture does not describe", frames.count + 1);
        let &(link, resolution) = interfaces.get(interface as usize).ok_or_else(unknown)?;
        let time = ticks.map(|ticks| Duration::from_nanos((ticks * 1_000_000_000 / resolution).min(1 << 62) as u64));
        frames.push(link, &data, time)?;
    }
    Ok(())
}

/// The frame as Ethernet, or nothing if it is too short or not a kind that can hold NDN.
fn as_ethernet(link: DataLink, bytes: &[u8]) -> Result<Option<Vec<u8>>, String> {
    let build = |source: Option<&[u8]>, ethertype: Option<&[u8]>, at: usize| {
        Some([&[0; 6], source?, ethertype?, bytes.get(at..)?].concat())
    };
    let ip = |at: usize| {
        let ethertype = if bytes.get(at)? >> 4 == 6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 };
        build(Some(&[0; 6]), Some(&ethertype.to_be_bytes()), at)
    };
    Ok(match link {
        DataLink::ETHERNET => Some(bytes.to_vec()),
        DataLink::LINUX_SLL => build(bytes.get(6..12), bytes.get(14..16), 16),
        _ if u32::from(link) == 276 => build(bytes.get(12..18), bytes.get(..2), 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => ip(0),
        // What some systems write for raw IP.
        _ if matches!(u32::from(link), 12 | 14) => ip(0),
        DataLink::NULL | DataLink::LOOP => ip(4),
        _ => return Err(format!("its link type is {link:?}; Ethernet, Linux cooked, loopback and raw IP are read")),
    })
}

impl Frames<'_> {
    fn fault(&self, error: PcapError) -> String {
        match error {
            PcapError::IoError(error) if error.kind() == ErrorKind::UnexpectedEof => {
                format!("the capture is cut short after {} frames; `editcap IN OUT` keeps the whole ones", self.count)
            }
            PcapError::IoError(error) => format!("cannot read past frame {}: {error}", self.count),
            error => format!("the capture is damaged after frame {}: {error}", self.count),
        }
    }

    fn push(&mut self, link: DataLink, bytes: &[u8], time: Option<Duration>) -> Result<(), String> {
        self.count += 1;
        if as_ethernet(link, bytes)?.and_then(|frame| self.push_interest(&frame, time)).is_none() {
            self.sink.summary.skipped += 1;
        }
        Ok(())
    }

    fn push_interest(&mut self, frame: &[u8], time: Option<Duration>) -> Option<()> {
        let Frame { envelope, packet, .. } = Frame::parse(frame).ok().filter(|it| it.packet.kind == tlv::INTEREST)?;
        let components = name::without_digest(packet.name.of(frame));
        if components.starts_with(b"\x08\x09localhost") || components.starts_with(b"\x08\x08localhop") {
            return None;
        }
        let rest = Span { at: packet.name.end(), len: packet.end - packet.name.end() };
        let nonce = tlv::elements(frame, rest).flatten().find(|element| element.kind == tlv::NONCE)?;
        // The same nonce from the same sender is a tool that does not vary it.
        let face = name::face_uri(&envelope.flow.from, envelope.flow.transport);
        let interest = hash(components).0 ^ hash(nonce.value.of(frame)).0;
        let own = interest ^ hash(face.as_bytes()).0;
        if self.seen.contains(&interest) && !self.seen.contains(&own) {
            return None;
        }
        self.seen.extend([interest, own]);
        while self.seen.len() > 2 * NONCES {
            self.seen.pop_front();
        }
        self.sink.push(Entry { components, face: face.as_bytes(), time, size: None, is_attack: false });
        Some(())
    }
}

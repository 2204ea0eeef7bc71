//! The Interests in a pcap or pcapng capture, read by the parser that the kernel runs.

use std::{io::ErrorKind, time::Duration};

use csv::ByteRecord;
use ndn_xdp_common::wire::{Frame, Span, tlv};
use ndn_xdp_core::{name, name::Name};
use pcap_file::{
    DataLink, PcapError, TsResolution,
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader, blocks::interface_description::InterfaceDescriptionOption},
};

use super::links::as_ethernet;
use crate::trace::{Input, TraceError, rows::Rows, sink::Sink, summary::Reason};

const TITLES: [&str; 6] = ["time", "source", "destination", "interface", "name", "nonce"];
const PCAPNG: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

struct Frames<'a, 'b> {
    rows: Rows<'a, 'b>,
    row: ByteRecord,
}

pub fn is_capture(start: &[u8]) -> bool {
    matches!(start, [0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d, ..] | [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..])
        || start.starts_with(&PCAPNG)
            && matches!(start.get(8..12), Some([0x1a, 0x2b, 0x3c, 0x4d] | [0x4d, 0x3c, 0x2b, 0x1a]))
}

pub fn read(input: Input<'_>, start: &[u8], sink: &mut Sink<'_>) -> Result<(), TraceError> {
    if !is_capture(start) {
        return Err("it does not start as a pcap or pcapng capture does".to_owned().into());
    }
    let frames = Frames { rows: Rows::with_titles(sink, &TITLES, &[])?, row: ByteRecord::new() };
    if start.starts_with(&PCAPNG) { read_pcapng(input, frames) } else { read_pcap(input, frames) }
}

fn read_pcap(input: Input<'_>, mut frames: Frames<'_, '_>) -> Result<(), TraceError> {
    let mut reader = PcapReader::new(input).map_err(|error| frames.fault(error))?;
    let header = reader.header();
    let tick = if header.ts_resolution == TsResolution::MicroSecond { 1000 } else { 1 };
    // The checked reader refuses packets that were cut to the snapshot length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet.map_err(|error| frames.fault(error))?;
        let time = Duration::from_secs(packet.ts_sec.into()) + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        frames.push(header.datalink, 0, &packet.data, Some(time))?;
    }
    Ok(())
}

fn read_pcapng(input: Input<'_>, mut frames: Frames<'_, '_>) -> Result<(), TraceError> {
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
        let unknown =
            || format!("frame {} is from an interface that the capture does not describe", frames.count() + 1);
        let &(link, resolution) = interfaces.get(interface as usize).ok_or_else(unknown)?;
        let time = ticks.map(|ticks| Duration::from_nanos((ticks * 1_000_000_000 / resolution).min(1 << 62) as u64));
        frames.push(link, interface, &data, time)?;
    }
    Ok(())
}

impl Frames<'_, '_> {
    fn count(&self) -> usize {
        self.rows.sink.place
    }

    fn fault(&self, error: PcapError) -> String {
        let count = self.count();
        match error {
            PcapError::IoError(error) if error.kind() == ErrorKind::UnexpectedEof => {
                format!("the capture is cut short after {count} frames; `editcap IN OUT` keeps the whole ones")
            }
            PcapError::IoError(error) => format!("cannot read past frame {count}: {error}"),
            error => format!("the capture is damaged after frame {count}: {error}"),
        }
    }

    fn push(&mut self, link: DataLink, interface: u32, bytes: &[u8], time: Option<Duration>) -> Result<(), TraceError> {
        self.rows.sink.place += 1;
        let frame = as_ethernet(link, bytes)?.unwrap_or_default();
        match self.fill_row(&frame, interface, time) {
            Err(reason) => self.rows.sink.skip(reason),
            Ok(_) if self.rows.sink.reading.name.is_some() => self.rows.push(&self.row)?,
            Ok(components) if self.rows.passes_filters(&self.row) => self.rows.push_encoded(&self.row, components)?,
            Ok(_) => {}
        }
        Ok(())
    }

    /// Gives the Interest's name.
    fn fill_row<'f>(&mut self, frame: &'f [u8], interface: u32, time: Option<Duration>) -> Result<&'f [u8], Reason> {
        let Frame { envelope, packet, .. } = Frame::parse(frame).map_err(|_| Reason::OtherFrame)?;
        if packet.kind != tlv::INTEREST {
            return Err(Reason::NotAnInterest);
        }
        let rest = Span { at: packet.name.end(), len: packet.end - packet.name.end() };
        let nonce = tlv::elements(frame, rest).flatten().find(|element| element.kind == tlv::NONCE);
        let components = packet.name.of(frame);
        let flow = &envelope.flow;
        let reading = self.rows.sink.reading;
        // Writing these out takes longer than all the rest, so it is done only if the user may refer to them.
        let is_steered = reading.names_columns();
        let if_steered = |text: &dyn Fn() -> String| if is_steered { text() } else { String::new() };
        self.row.clear();
        self.row.extend([
            time.map_or(String::new(), |time| format!("{}.{:09}", time.as_secs(), time.subsec_nanos())),
            name::face_uri(&flow.from, flow.transport),
            if_steered(&|| name::face_uri(&flow.to, flow.transport)),
            if_steered(&|| interface.to_string()),
            if_steered(&|| Name::from_components(components).to_string()),
            nonce.map_or(String::new(), |nonce| hex::encode(nonce.value.of(frame))),
        ]);
        Ok(components)
    }
}

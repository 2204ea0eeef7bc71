//! The formats of traces. Each makes rows with titled fields, and says why it skips what it does.

mod binary;
mod capture;
mod header;
mod json;
mod json_objects;
mod keys;
mod lines;
mod links;
mod ndn_logs;
mod table;
mod web_logs;

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use ndn_xdp_core::text;

use self::{header::Header, lines::Text};
use super::{Format, Input, Reading, TraceError, sink::Sink, unpack::peek};

/// The format and the columns must show in this many bytes.
const PREAMBLE: usize = 1 << 20;

pub fn read(input: Input<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let (start, input) = peek(input, binary::SAMPLE)?;
    sink.summary.format = match sink.reading.format {
        Format::Auto if capture::is_capture(&start) => Format::Capture,
        Format::Auto if binary::is_oracle_general(&start) => Format::OracleGeneral,
        format => format,
    };
    match sink.summary.format {
        Format::Capture => capture::read(input, &start, sink),
        Format::OracleGeneral | Format::BigEndianKeys | Format::LittleEndianKeys => binary::read(input, sink),
        _ => read_text(decode(input, &start)?, sink),
    }
}

fn decode<'a>(input: Input<'a>, start: &[u8]) -> Result<Text<'a>, TraceError> {
    // Other bytes pass as they are: a key need not be text in any encoding.
    let utf16 = Some(text::guess_encoding(start)).filter(|&encoding| encoding != UTF_8);
    let decoded = DecodeReaderBytesBuilder::new().encoding(utf16).utf8_passthru(true).strip_bom(true).build(input);
    let (preamble, input) = peek(Box::new(decoded), PREAMBLE)?;
    let is_odd = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace() && **byte != 0x1b;
    let head = &preamble[..preamble.len().min(1 << 16)];
    if head.contains(&0) || head.iter().filter(is_odd).count() > 2 + head.len() / 50 {
        let advice = "for bare keys of 32 bits, pass --format u32be or u32le";
        return Err(format!("this is neither text nor a pcap, pcapng or oracleGeneral file; {advice}").into());
    }
    Ok(Text::new(preamble, PREAMBLE, input))
}

fn read_text(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let format = match sink.summary.format {
        Format::Auto => detect(&text, sink.reading),
        format => format,
    };
    sink.summary.format = format;
    match format {
        Format::Keys => keys::read(text, sink),
        Format::Json => json::read_document(text, sink),
        Format::JsonLines => json::read_lines(text, sink),
        Format::AccessLog | Format::Squid => web_logs::read(text, sink),
        Format::Ndndump | Format::NfdLog | Format::NdnsimLog => ndn_logs::read(text, sink),
        _ => match Header::find(&text, sink.reading, format)? {
            Some(header) => table::read(text, header, sink),
            None => keys::read_if_plausible(text, sink),
        },
    }
}

/// `Auto` stands for a table or keys, which only the search for a header tells apart.
fn detect(text: &Text<'_>, reading: &Reading) -> Format {
    // A column of a table may quote the lines of a log.
    let log = || {
        let log = ndn_logs::detect(text).or_else(|| web_logs::detect(text));
        log.filter(|_| !header::is_surely_table(text, reading))
    };
    json::detect(text).or_else(log).unwrap_or(Format::Auto)
}

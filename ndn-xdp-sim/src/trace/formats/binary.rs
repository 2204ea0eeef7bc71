//! Records of a fixed size: libCacheSim's oracleGeneral, and bare keys of 32 bits as cache2k's traces have them.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use csv::ByteRecord;

use crate::trace::{Format, Input, TraceError, rows::Rows, sink::Sink};

const ORACLE_RECORD: usize = 24;
/// oracleGeneral has no magic number, so it is told by this many of its first bytes.
pub const SAMPLE: usize = 64 * ORACLE_RECORD;

/// Little-endian: the time in seconds, the object, its size, and the number of the next request for it.
fn oracle_fields(record: &[u8]) -> [u64; 4] {
    [0..4, 4..12, 12..16, 16..24].map(|span| record[span].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// Each record must point ahead to its object's next request, or say that there is none. Text never does.
pub fn is_oracle_general(start: &[u8]) -> bool {
    let points_ahead = |(record, index): (&[u8], u64)| {
        let [.., next] = oracle_fields(record);
        (index + 1..1 << 40).contains(&next) || next == u64::MAX || next == i64::MAX as u64
    };
    start.len() >= ORACLE_RECORD && start.chunks_exact(ORACLE_RECORD).zip(0..).all(points_ahead)
}

pub fn read(input: Input<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let format = sink.summary.format;
    let (titles, size): (&[&str], usize) =
        if format == Format::OracleGeneral { (&["time", "object", "size"], ORACLE_RECORD) } else { (&["key"], 4) };
    let mut rows = Rows::with_titles(sink, titles, &[])?;
    let mut input = BufReader::with_capacity(1 << 16, input);
    let mut bytes = [0; ORACLE_RECORD];
    let mut row = ByteRecord::new();
    let mut digits = itoa::Buffer::new();
    while !input.fill_buf()?.is_empty() {
        input.read_exact(&mut bytes[..size]).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => {
                format!("it is cut short after {} records of {size} bytes", rows.sink.place).into()
            }
            _ => TraceError::from(error),
        })?;
        rows.sink.place += 1;
        let key = [bytes[0], bytes[1], bytes[2], bytes[3]];
        let fields = match format {
            Format::BigEndianKeys => [u32::from_be_bytes(key).into(); 4],
            Format::LittleEndianKeys => [u32::from_le_bytes(key).into(); 4],
            _ => oracle_fields(&bytes),
        };
        row.clear();
        for &field in &fields[..titles.len()] {
            row.push_field(digits.format(field).as_bytes());
        }
        rows.push(&row)?;
    }
    Ok(())
}

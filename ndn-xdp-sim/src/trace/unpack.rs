//! Compressed input, which is told by its first bytes.

use std::{
    io,
    io::{Cursor, Read},
};

use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use liblzma::{
    read::XzDecoder,
    stream::{CONCATENATED, Stream},
};

use super::{Input, TraceError};

/// A header can ask for any amount of memory. This allows 1 GiB.
const MAX_WINDOW_BITS: u32 = 30;

/// Gives an error again, where it arose.
struct Failing(io::Error);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::new(self.0.kind(), self.0.to_string()))
    }
}

/// Gives the first `len` bytes, and the whole input again. An error after the first byte is left for whoever reads
/// that far, and knows the line.
pub fn peek(mut input: Input<'_>, len: usize) -> io::Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    match input.by_ref().take(len as u64).read_to_end(&mut start) {
        Err(error) if start.is_empty() => return Err(error),
        Err(error) => input = Box::new(Failing(error)),
        Ok(_) => {}
    }
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

fn compression_of(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x1f, 0x8b, ..] => Some("gzip"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Some("xz"),
        // The second is a skippable frame, with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some("zstd"),
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
            Some("bzip2")
        }
        _ => None,
    }
}

/// Gives the name of the compression, if there is one, and the plain bytes.
pub fn unpack(input: Input<'_>) -> Result<(Option<&'static str>, Input<'_>), TraceError> {
    let (start, input) = peek(input, 8)?;
    let compression = compression_of(&start);
    let plain: Input<'_> = match compression {
        None => input,
        Some("gzip") => Box::new(MultiGzDecoder::new(input)),
        Some("bzip2") => Box::new(MultiBzDecoder::new(input)),
        Some("xz") => {
            let stream = Stream::new_stream_decoder(1 << MAX_WINDOW_BITS, CONCATENATED).map_err(io::Error::from)?;
            Box::new(XzDecoder::new_stream(input, stream))
        }
        Some(_) => {
            let mut decoder = zstd::Decoder::new(input)?;
            decoder.window_log_max(MAX_WINDOW_BITS)?;
            Box::new(decoder)
        }
    };
    let (start, plain) = peek(plain, 512)?;
    let refusal = match &start[..] {
        _ if compression_of(&start).is_some() => "this is compressed twice; unpack it once",
        _ if start.get(257..262) == Some(b"ustar") => "this is a tar archive; take the trace out of it",
        [b'P', b'K', 3, 4, ..] => "this is a zip archive or a spreadsheet; save it as CSV",
        [0x04, 0x22, 0x4d, 0x18, ..] => "this is compressed with LZ4; gzip, zstd, xz and bzip2 are read",
        [b'P', b'A', b'R', b'1', 0x15, ..] => "this is Parquet; save it as CSV",
        _ => return Ok((compression, plain)),
    };
    Err(refusal.to_owned().into())
}

//! Reading a trace of requests as a stream, whatever its format.

mod capture;
mod header;
mod sink;
mod table;
mod values;

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    io::{Cursor, Read},
    path::Path,
    sync::mpsc::sync_channel,
    thread,
};

use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;
use ndn_xdp_common::{
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::{defence::FaceId, text::FileError};

use self::sink::Sink;

/// Fixed, so that a replay gives the same result each time.
pub const SECRET: Secret = Secret([0x6e64_6e2d_7864_7021, 0x7265_706c_6179_2121]);

pub struct Source<'a> {
    /// `-` is standard input.
    pub path: &'a Path,
    /// Whether each line is a key, even if the lines look like a table.
    pub is_keys: bool,
    /// Whether keys are read as NDN URIs where they can be. Otherwise each distinct key is a distinct name.
    pub has_uris: bool,
    pub progress: ProgressBar,
}

pub struct Record<'a> {
    pub name: NameHash,
    pub components: &'a [u8],
    pub face: FaceId,
    pub face_name: &'a [u8],
    /// From the first request. It never goes back.
    pub at: Time,
    pub size: u32,
    pub is_attack: bool,
}

#[derive(Default)]
pub struct Summary {
    pub requests: u64,
    pub skipped: u64,
    pub has_sizes: bool,
    /// What each column of a table was taken for, and its title.
    pub columns: BTreeMap<&'static str, String>,
}

type Input = Box<dyn Read>;

/// Gives the first `len` bytes, and the whole input again.
fn peek(mut input: Input, len: u64) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(len).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

fn open(source: &Source<'_>) -> io::Result<(Vec<u8>, Input)> {
    let input: Input = if source.path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(source.path)?;
        source.progress.set_length(file.metadata()?.len());
        Box::new(file)
    };
    let (start, input) = peek(Box::new(source.progress.wrap_read(input)), 8)?;
    if start.starts_with(&[0x1f, 0x8b]) { peek(Box::new(MultiGzDecoder::new(input)), 8) } else { Ok((start, input)) }
}

/// Parses on a thread of its own, a few batches ahead of `on_record`.
pub fn read(source: Source<'_>, on_record: &mut dyn FnMut(&Record<'_>)) -> Result<Summary, FileError> {
    let (sender, batches) = sync_channel(4);
    thread::scope(|scope| {
        let parser = scope.spawn(|| parse(&source, Sink::new(sender)));
        batches.into_iter().for_each(|batch| batch.records().for_each(|record| on_record(&record)));
        parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn parse(source: &Source<'_>, mut sink: Sink) -> Result<Summary, FileError> {
    let fail = |cause: String| FileError::new(source.path, None, cause);
    let (start, input) = open(source).map_err(|error| fail(format!("cannot read it: {error}")))?;
    let packed = |how: &str| Err(fail(format!("this is {how}; unpack it first, as only gzip is read")));
    let result = match &start[..] {
        [0xa1, 0xb2, 0xc3 | 0x3c, 0xd4 | 0x4d, ..] | [0xd4 | 0x4d, 0xc3 | 0x3c, 0xb2, 0xa1, ..] => {
            capture::read_pcap(input, &mut sink).map_err(fail)
        }
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => capture::read_pcapng(input, &mut sink).map_err(fail),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => packed("compressed with xz"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => packed("compressed with zstd"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => packed("compressed with bzip2"),
        [0x1f, 0x8b, ..] => packed("compressed twice"),
        [b'P', b'K', 3, 4, ..] => Err(fail("this is a zip archive or a spreadsheet; save it as CSV".into())),
        _ => table::read(source, input, &start, &mut sink),
    };
    source.progress.finish_and_clear();
    result?;
    match sink.finish() {
        Summary { requests: 0, skipped: 0, .. } => Err(fail("it has no requests".into())),
        Summary { requests: 0, skipped, .. } => Err(fail(format!(
            "none of its {skipped} frames is an NDN Interest over Ethernet or UDP that a cache could answer"
        ))),
        summary => Ok(summary),
    }
}

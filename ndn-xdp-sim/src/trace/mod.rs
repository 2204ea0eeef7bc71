//! Reading a trace of requests as a stream, whatever its format.
//!
//! | file | its part |
//! |---|---|
//! | `unpack`, `formats` | bytes to rows with titled fields |
//! | `columns`, `filter`, `condition`, `rows`, `copies` | rows to requests |
//! | `sink`, `summary` | timing and counting them, and the account of what was left out |
//! | `recording` | a whole trace in memory |

mod columns;
mod condition;
mod copies;
mod distinct;
mod filter;
mod formats;
mod reading;
mod recording;
mod rows;
mod sink;
mod summary;
mod titles;
mod unpack;
mod values;

use std::{fs::File, io, io::Read, path::Path, sync::mpsc::sync_channel, thread};

use indicatif::ProgressBar;
use ndn_xdp_common::{
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::{defence::FaceId, text::FileError};

use self::sink::{Batch, Sink};
pub use self::{
    filter::Filter,
    reading::{Column, Format, Order, Reading, TimeUnit},
    recording::{Recorded, Recording},
    sink::hash,
    summary::{Exception, Summary},
};

/// Fixed, so that a replay gives the same result each time.
pub const SECRET: Secret = Secret([0x6e64_6e2d_7864_7021, 0x7265_706c_6179_2121]);

pub struct Source<'a> {
    /// `-` is standard input.
    pub path: &'a Path,
    pub reading: &'a Reading,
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
    /// The time as the trace gives it, in nanoseconds.
    stamp: u64,
    pub size: u32,
    pub is_attack: bool,
}

type Input<'a> = Box<dyn Read + 'a>;

/// What is wrong with a trace, and on which line.
struct TraceError {
    line: Option<usize>,
    cause: String,
}

impl TraceError {
    fn at(line: usize, cause: impl ToString) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl From<String> for TraceError {
    fn from(cause: String) -> Self {
        Self { line: None, cause }
    }
}

impl From<io::Error> for TraceError {
    fn from(error: io::Error) -> Self {
        format!("cannot read it: {error}").into()
    }
}

/// Gives each request to a state that `start` makes. If times go back, it starts again with the requests in order.
pub fn fold<T>(
    source: &Source<'_>,
    start: impl Fn() -> T,
    on_record: impl Fn(&mut T, &Record<'_>),
) -> Result<(T, Summary), FileError> {
    if source.reading.order != Order::Time {
        let mut state = start();
        let summary = stream(source, |record| on_record(&mut state, record))?;
        let can_sort = source.reading.order == Order::Auto
            && summary.requests <= recording::MAX_REQUESTS
            && source.path != Path::new("-")
            && source.path.is_file();
        if !(can_sort && summary.goes_back_in_time()) {
            return Ok((state, summary));
        }
    }
    let recording = Recording::read(source)?;
    let mut state = start();
    recording.records().for_each(|record| on_record(&mut state, &record));
    Ok((state, recording.summary))
}

/// Parses on a thread of its own, a few batches ahead of `on_record`.
fn stream(source: &Source<'_>, mut on_record: impl FnMut(&Record<'_>)) -> Result<Summary, FileError> {
    let (sender, batches) = sync_channel::<Batch>(4);
    thread::scope(|scope| {
        let parser = scope.spawn(move || {
            let input =
                open(source).map_err(|error| FileError::new(source.path, None, TraceError::from(error).cause))?;
            // The receiver leaves early only by a panic.
            let summary = parse(source, input, &mut |batch| _ = sender.send(batch));
            source.progress.finish_and_clear();
            summary
        });
        for batch in batches {
            batch.records().for_each(|record| on_record(&record));
        }
        parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Reads `bytes` in place of the source's file, in their own order and on this thread.
pub fn read_bytes(
    source: &Source<'_>,
    bytes: &[u8],
    on_record: &mut dyn FnMut(&Record<'_>),
) -> Result<Summary, FileError> {
    parse(source, Box::new(bytes), &mut |batch| batch.records().for_each(|record| on_record(&record)))
}

fn open(source: &Source<'_>) -> io::Result<Input<'static>> {
    source.progress.reset();
    if source.path == Path::new("-") {
        return Ok(Box::new(source.progress.wrap_read(io::stdin())));
    }
    let file = File::open(source.path)?;
    source.progress.set_length(file.metadata()?.len());
    Ok(Box::new(source.progress.wrap_read(file)))
}

fn parse(source: &Source<'_>, input: Input<'_>, on_batch: &mut dyn FnMut(Batch)) -> Result<Summary, FileError> {
    let mut sink = Sink::new(source, on_batch);
    let read = unpack::unpack(input).and_then(|(compression, input)| {
        sink.summary.compression = compression;
        formats::read(input, &mut sink)
    });
    read.and_then(|()| sink.finish()).map_err(|TraceError { line, cause }| FileError::new(source.path, line, cause))
}

//! A trace's requests in the order of its file.

use std::{sync::mpsc::sync_channel, thread};

use ndn_xdp_core::text::FileError;

use super::{
    error::TraceError,
    formats,
    record::Record,
    sink::{Batch, Sink},
    source::{Input, Source, open},
    summary::Summary,
    unpack,
};

/// Parses on a thread of its own, a few batches ahead of `on_record`.
pub(super) fn stream(source: &Source<'_>, mut on_record: impl FnMut(&Record<'_>)) -> Result<Summary, FileError> {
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

fn parse(source: &Source<'_>, input: Input<'_>, on_batch: &mut dyn FnMut(Batch)) -> Result<Summary, FileError> {
    let mut sink = Sink::new(source, on_batch);
    let read = unpack::unpack(input).and_then(|(compression, input)| {
        sink.summary.compression = compression;
        formats::read(input, &mut sink)
    });
    read.and_then(|()| sink.finish()).map_err(|TraceError { line, cause }| FileError::new(source.path, line, cause))
}

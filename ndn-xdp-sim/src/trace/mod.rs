//! Reading a trace of requests as a stream, whatever its format.
//!
//! | file | its part |
//! |---|---|
//! | `source`, `stream` | opening a trace, and running the steps below on a thread |
//! | `unpack`, `formats` | bytes to rows with titled fields |
//! | `columns`, `filter`, `condition`, `rows`, `copies` | rows to requests |
//! | `sink`, `summary` | timing and counting them, and the account of what was left out |
//! | `recording` | a whole trace in memory |

mod columns;
mod condition;
mod copies;
mod distinct;
mod error;
mod filter;
mod formats;
mod reading;
mod record;
mod recording;
mod rows;
mod sink;
mod source;
mod stream;
mod summary;
mod titles;
mod unpack;
mod values;

use std::path::Path;

use ndn_xdp_core::text::FileError;

use self::{error::TraceError, source::Input, stream::stream};
pub use self::{
    filter::Filter,
    reading::{Column, Format, Order, Reading, TimeUnit},
    record::{Record, SECRET},
    recording::{Recorded, Recording},
    sink::hash,
    source::Source,
    stream::read_bytes,
    summary::{Exception, Summary},
};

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

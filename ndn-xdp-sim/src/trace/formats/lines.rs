//! Text, a line at a time.

use std::io::Read;

use crate::trace::{Input, TraceError};

pub const MAX_ROW: usize = 1 << 20;
const READ_SIZE: u64 = 1 << 16;
/// The format and the columns are judged by this many lines.
pub const SAMPLE_LINES: usize = 1000;

/// UTF-8 or other bytes, with a copy of its start.
pub struct Text<'a> {
    /// It ends with a whole line, unless it has only one.
    pub preamble: Vec<u8>,
    pub line_end: u8,
    pub input: Input<'a>,
}

#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: usize,
    /// The offset of the next line.
    pub end: usize,
    pub bytes: &'a [u8],
}

impl<'a> Text<'a> {
    /// A `preamble` of `limit` bytes may have been cut in the middle of a line.
    pub fn new(mut preamble: Vec<u8>, limit: usize, input: Input<'a>) -> Self {
        let ends_with_cr = !preamble.trim_ascii_end().contains(&b'\n') && !preamble.ends_with(b"\r\n");
        let line_end = if ends_with_cr && preamble.contains(&b'\r') { b'\r' } else { b'\n' };
        if preamble.len() == limit
            && let Some(last) = preamble.iter().rposition(|&byte| byte == line_end).filter(|&last| last > limit / 2)
        {
            preamble.truncate(last + 1);
        }
        Self { preamble, line_end, input }
    }

    /// The first lines that are not blank, without the space at their ends.
    pub fn sample(&self) -> impl Iterator<Item = Line<'_>> {
        let mut end = 0;
        let lines =
            self.preamble.split_inclusive(|&byte| byte == self.line_end).zip(1..).map(move |(bytes, number)| {
                end += bytes.len();
                Line { number, end, bytes: bytes.trim_ascii_end() }
            });
        lines.filter(|line| !line.bytes.is_empty()).take(SAMPLE_LINES)
    }

    /// Gives each line that is not blank, trimmed, with its number.
    pub fn for_each_line(
        self,
        mut on_line: impl FnMut(usize, &[u8]) -> Result<(), TraceError>,
    ) -> Result<(), TraceError> {
        let mut input = self.input;
        let mut buffer = Vec::new();
        let mut number = 1;
        loop {
            // The buffer starts with the part of a line that the last read left.
            let read = input.by_ref().take(READ_SIZE).read_to_end(&mut buffer);
            if matches!(read, Ok(0)) {
                buffer.push(self.line_end);
            }
            let mut start = 0;
            for end in memchr::memchr_iter(self.line_end, &buffer) {
                if end - start > MAX_ROW {
                    break;
                }
                // Files that were joined have a byte-order mark at each start.
                let line = &buffer[start..end];
                let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
                if !line.is_empty() {
                    on_line(number, line)?;
                }
                start = end + 1;
                number += 1;
            }
            buffer.drain(..start);
            match read {
                Err(error) => return Err(TraceError::at(number, TraceError::from(error).cause)),
                _ if buffer.len() > MAX_ROW => {
                    return Err(TraceError::at(number, "a line is longer than the limit of 1 MiB"));
                }
                Ok(0) => return Ok(()),
                Ok(_) => {}
            }
        }
    }
}

/// What comes before and after the first `mark`.
pub fn split_at<'a>(line: &'a [u8], mark: &str) -> Option<(&'a [u8], &'a [u8])> {
    let at = memchr::memmem::find(line, mark.as_bytes())?;
    Some((&line[..at], &line[at + mark.len()..]))
}

pub fn contains(line: &[u8], mark: &str) -> bool {
    split_at(line, mark).is_some()
}

pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

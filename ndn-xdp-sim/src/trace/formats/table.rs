//! Tables: CSV, and its kin with other separators.

use std::{io, io::Read};

use csv::ByteRecord;

use super::{
    header,
    header::Header,
    lines::{MAX_ROW, Text},
};
use crate::trace::{Input, TraceError, rows::Rows, sink::Sink, summary::Reason, titles::Title};

/// Fails once a row is too long, before it has filled the memory.
struct Rationed<'a> {
    input: Input<'a>,
    left: usize,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let too_long = || io::Error::other("a row is longer than the limit of 1 MiB; is a quote left open?");
        let len = self.input.read(buffer)?;
        self.left = self.left.checked_sub(len).ok_or_else(too_long)?;
        Ok(len)
    }
}

pub fn read(mut text: Text<'_>, header: Header, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let separator = header.separator;
    sink.summary.format = header.format;
    for &line in &header.title_lines {
        sink.place = line;
        sink.skip(Reason::Title);
    }
    let first_lines = || text.sample().filter(|line| line.end > header.end).map(|line| line.bytes);
    let sample: Vec<ByteRecord> = first_lines().map(|line| header::split(line, separator)).collect();
    // Logs with tabs have quotes in their URLs, and quote no field unless they quote a whole one.
    let is_quoted = |field: &[u8]| field.len() > 1 && field.starts_with(b"\"") && field.ends_with(b"\"");
    let has_quotes = matches!(separator, b',' | b';')
        || first_lines().take(100).any(|line| line.split(|&byte| byte == separator).any(is_quoted));
    let titles = header.titles.iter().map(|title| Title::new(title)).collect();
    let mut rows = Rows::new(sink, titles, &sample).map_err(|cause| TraceError::at(header.lines.max(1), cause))?;
    let last_used = rows.columns.roles().into_iter().flat_map(|role| role.1).max().unwrap_or(0);

    let has_lf = text.line_end == b'\n';
    let has_crlf = memchr::memmem::find(&text.preamble, b"\r\n").is_some();
    // Where a row with `breaks` line breaks inside it starts. A carriage return ends it before its line feed.
    let line = |reader: &csv::Reader<Rationed<'_>>, row: &ByteRecord, breaks: usize| {
        let position = reader.position();
        let last = if has_lf { position.line() - u64::from(!has_crlf) } else { position.record() };
        header.lines + (last as usize).saturating_sub(breaks).max(row.position().map_or(1, |at| at.line() as usize))
    };
    let breaks_in = |row: &ByteRecord| row.as_slice().iter().filter(|&&byte| byte == b'\n').count();

    io::copy(&mut text.input.by_ref().take(header.end as u64), &mut io::sink())?;
    let mut reader = header::reader(separator, has_quotes, Rationed { input: text.input, left: MAX_ROW });
    let mut row = ByteRecord::new();
    while reader
        .read_byte_record(&mut row)
        .map_err(|error| TraceError::at(line(&reader, &row, breaks_in(&row)), format!("cannot read it: {error}")))?
    {
        reader.get_mut().left = MAX_ROW;
        let breaks = if has_quotes { breaks_in(&row) } else { 0 };
        rows.sink.place = line(&reader, &row, breaks);
        if separator == b' ' && row.iter().any(<[u8]>::is_empty) {
            row = row.iter().filter(|field| !field.is_empty()).collect();
        }
        if row.as_slice().trim_ascii().is_empty() {
            continue;
        }
        if let Some(reason) = why_no_request(&row, &header) {
            rows.sink.skip(reason);
            continue;
        }
        check_shape(&row, &header, last_used, breaks).map_err(|cause| TraceError::at(rows.sink.place, cause))?;
        rows.push(&row)?;
    }
    Ok(())
}

fn why_no_request(row: &ByteRecord, header: &Header) -> Option<Reason> {
    // A value may start with `#` too, as a name or a spreadsheet's `#N/A` does.
    let is_like_a_row = row.len() > 1 && row.len() == header.titles.len() && !row[0].starts_with(b"# ");
    if row[0].starts_with(b"#") && !is_like_a_row {
        return Some(Reason::Comment);
    }
    // Files that were joined repeat their header, and its byte-order mark. Made-up titles are numbers.
    let is_title = |(field, title): (&[u8], &String)| {
        field.strip_prefix("\u{feff}".as_bytes()).unwrap_or(field).trim_ascii() == title.as_bytes()
    };
    let is_header = row.len() == header.titles.len() && row.iter().zip(&header.titles).all(is_title);
    (is_header && header.titles[0] != "1").then_some(Reason::Title)
}

fn check_shape(row: &ByteRecord, header: &Header, last_used: usize, breaks: usize) -> Result<(), String> {
    let has_swallowed_rows =
        |field: &[u8]| field.ends_with(b"\n") || field.contains(&b'\n') && field.contains(&header.separator);
    if breaks > 0 && row.iter().any(has_swallowed_rows) {
        return Err("a quote is left open".into());
    }
    let has_extra = || row.iter().skip(header.titles.len()).any(|extra| !extra.trim_ascii().is_empty());
    if row.len() != header.titles.len() && (last_used >= row.len() || has_extra()) {
        return Err(format!("this row has {} fields, and the header has {}", row.len(), header.titles.len()));
    }
    Ok(())
}

//! Traces in text: a table with a header, or one key a line.

use std::{io, io::Read};

use csv::ByteRecord;
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use ndn_xdp_core::{text, text::FileError};

use super::{
    Input, Source, header,
    header::Header,
    peek,
    sink::{Entry, Sink},
    values,
};

const MAX_ROW: usize = 1 << 20;
/// The header must lie in this many bytes.
const PREAMBLE: u64 = 1 << 16;

/// Fails once a row is too long, before it has filled the memory.
struct Rationed {
    input: Input,
    left: usize,
}

impl Read for Rationed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let too_long = || io::Error::other("a row is longer than the limit of 1 MiB; is a quote left open?");
        let len = self.input.read(buffer)?;
        self.left = self.left.checked_sub(len).ok_or_else(too_long)?;
        Ok(len)
    }
}

pub fn read(source: &Source<'_>, input: Input, start: &[u8], sink: &mut Sink) -> Result<(), FileError> {
    let fail = |line: Option<usize>, cause: String| FileError::new(source.path, line, cause);
    let unreadable = |error: io::Error| fail(None, format!("cannot read it: {error}"));
    // Other bytes pass as they are: a key need not be text in any encoding.
    let utf16 = Some(text::guess_encoding(start)).filter(|&encoding| encoding != UTF_8);
    let decoded = DecodeReaderBytesBuilder::new().encoding(utf16).utf8_passthru(true).strip_bom(true).build(input);
    let (preamble, mut input) = peek(Box::new(decoded), PREAMBLE).map_err(unreadable)?;
    if preamble.contains(&0) {
        return Err(fail(None, "this is neither text nor a pcap or pcapng capture".into()));
    }
    let header =
        if source.is_keys { None } else { Header::find(&preamble).map_err(|(line, cause)| fail(Some(line), cause))? };
    let (end, lines, separator) =
        header.as_ref().map_or((0, 0, 0), |header| (header.end, header.lines, header.separator));
    io::copy(&mut input.by_ref().take(end as u64), &mut io::sink()).map_err(unreadable)?;

    if let Some(header) = &header {
        let titles =
            header.columns().map(|(role, column)| (role, String::from_utf8_lossy(&header.titles[column]).into()));
        sink.summary.columns.extend(titles);
    }

    // Logs with tabs have quotes in their URLs, and quote no field unless they quote the first.
    let rows = preamble[end..].split(|&byte| byte == b'\n' || byte == b'\r');
    let is_quoted = |field: &[u8]| field.len() > 1 && field.starts_with(b"\"") && field.ends_with(b"\"");
    let has_quotes = matches!(separator, b',' | b';')
        || rows.take(100).any(|row| row.split(|&byte| byte == separator).any(is_quoted));
    let mut reader = header::reader(separator, has_quotes, Rationed { input, left: MAX_ROW });
    let (mut row, mut components) = (ByteRecord::new(), Vec::new());
    let (has_lf, has_crlf) = (preamble.contains(&b'\n'), preamble.windows(2).any(|pair| pair == b"\r\n"));
    // Where the row that has just been read starts. A carriage return ends it before its line feed.
    let line = |reader: &csv::Reader<Rationed>, row: &ByteRecord| {
        let (position, inside) = (reader.position(), row.as_slice().iter().filter(|&&byte| byte == b'\n').count());
        let last = if has_lf { position.line() - u64::from(!has_crlf) } else { position.record() };
        Some(lines + (last as usize).saturating_sub(inside).max(row.position().map_or(1, |at| at.line() as usize)))
    };
    loop {
        if !reader.read_byte_record(&mut row).map_err(|error| fail(line(&reader, &row), error.to_string()))? {
            return Ok(());
        }
        reader.get_mut().left = MAX_ROW;
        let spans_lines = has_quotes && row.as_slice().iter().fold(false, |found, &byte| found | (byte == b'\n'));
        if separator == b' ' {
            row = row.iter().filter(|field| !field.is_empty()).collect();
        }
        if row.as_slice().trim_ascii().is_empty() || row.len() == 1 && row[0].starts_with(b"#") {
            continue;
        }
        let key = row.get(header.as_ref().map_or(0, |header| header.name)).unwrap_or_default().trim_ascii();
        values::encode_name(key, source.has_uris, &mut components);
        let plain = Entry { components: &components, face: &[], time: None, size: None, is_attack: false };
        match &header {
            None => sink.push(plain),
            // Files that were joined repeat their header.
            Some(header)
                if key == header.titles[header.name] && row.iter().map(<[u8]>::trim_ascii).eq(&header.titles) => {}
            Some(header) => {
                sink.push(complete(plain, header, &row, spans_lines).map_err(|cause| fail(line(&reader, &row), cause))?)
            }
        }
    }
}

fn complete<'a>(
    entry: Entry<'a>,
    header: &Header,
    row: &'a ByteRecord,
    spans_lines: bool,
) -> Result<Entry<'a>, String> {
    let field = |column: usize| row.get(column).unwrap_or_default().trim_ascii();
    let wrong = |column: usize| {
        move |expected: &str| {
            let (title, found) =
                (String::from_utf8_lossy(&header.titles[column]), String::from_utf8_lossy(field(column)));
            format!("column `{title}`: expected {expected}, found `{}`", found.chars().take(60).collect::<String>())
        }
    };
    let has_swallowed_rows =
        |field: &[u8]| field.ends_with(b"\n") || field.contains(&b'\n') && field.contains(&header.separator);
    if spans_lines && row.iter().any(has_swallowed_rows) {
        return Err("a quote is left open".into());
    }
    let lacks_a_column = || header.columns().any(|(_, column)| column >= row.len());
    let has_extra = || row.iter().skip(header.titles.len()).any(|extra| !extra.trim_ascii().is_empty());
    if row.len() != header.titles.len() && (lacks_a_column() || has_extra()) {
        return Err(format!("this row has {} fields, and the header has {}", row.len(), header.titles.len()));
    }
    if field(header.name).is_empty() {
        return Err(wrong(header.name)("a name"));
    }
    Ok(Entry {
        face: header.face.map_or(&[], field),
        time: header.time.map(|(column, unit)| values::time(field(column), unit).map_err(wrong(column))).transpose()?,
        size: header.size.map_or(Ok(None), |column| values::size(field(column)).map_err(wrong(column)))?,
        is_attack: header.attack.map_or(Ok(false), |column| values::flag(field(column)).map_err(wrong(column)))?,
        ..entry
    })
}

//! Finding a table's separator and header in the first lines of a text.

use csv::ByteRecord;

use super::{
    keys::MAX_TITLES,
    lines::{Line, Text, words},
};
use crate::trace::{Format, Reading, TraceError, titles, titles::Title, values};

const SEPARATORS: [u8; 5] = *b"\t,;| ";
const W3C_HEADER: &[u8] = b"#Fields:";
const MAX_COLUMNS: usize = 4096;
/// The titles that Twitter's description gives its cache traces, which have no header.
const TWITTER: [&str; 7] = ["timestamp", "key", "key_size", "value_size", "client_id", "operation", "ttl"];

pub struct Header {
    /// Where the rows start, as an offset and as lines before it.
    pub end: usize,
    pub lines: usize,
    /// The lines above the header, or above the rows if there is none.
    pub title_lines: Vec<usize>,
    pub separator: u8,
    pub titles: Vec<String>,
    pub format: Format,
}

pub fn reader<R: std::io::Read>(separator: u8, has_quotes: bool, input: R) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).quoting(has_quotes).has_headers(false).flexible(true).buffer_capacity(1 << 16);
    builder.from_reader(input)
}

/// Runs of spaces are one separator.
pub fn split(line: &[u8], separator: u8) -> ByteRecord {
    let keep = |field: &&[u8]| separator != b' ' || !field.is_empty();
    if !line.contains(&b'"') {
        return line.split(|&byte| byte == separator).map(<[u8]>::trim_ascii).filter(keep).collect();
    }
    let mut row = ByteRecord::new();
    let mut field = Vec::new();
    let mut is_quoted = false;
    for &byte in line.iter().chain([&separator]) {
        match byte {
            b'"' => is_quoted = !is_quoted,
            _ if byte == separator && !is_quoted => {
                row.extend(Some(field.trim_ascii()).filter(keep));
                field.clear();
            }
            _ => field.push(byte),
        }
    }
    row
}

/// Some programs write the header as a comment. That of a W3C log has spaces, whatever its rows have.
fn split_header(line: &[u8], separator: u8) -> ByteRecord {
    match line.strip_prefix(W3C_HEADER) {
        Some(titles) => words(titles).collect(),
        None => split(line.strip_prefix(b"# ").unwrap_or(line), separator),
    }
}

fn is_number(field: &[u8]) -> bool {
    values::number(field).is_some()
}

fn first_lines<'a>(text: &'a Text<'_>) -> Vec<Line<'a>> {
    let is_blank = |line: &Line<'_>| line.bytes.iter().all(|byte| SEPARATORS.contains(byte));
    text.sample().filter(|line| !is_blank(line)).take(2 * MAX_TITLES).collect()
}

/// Whether a header has titles that we know, and most lines below it have as many fields. The messages of a log are
/// words with spaces between them, so spaces do not count as separators here.
pub fn is_surely_table(text: &Text<'_>, reading: &Reading) -> bool {
    let lines = first_lines(text);
    let Some(header) = Header::by_titles(&lines, reading) else { return false };
    let (rows, others): (Vec<Line<'_>>, Vec<Line<'_>>) = lines
        .iter()
        .filter(|line| line.number > header.lines)
        .partition(|line| split(line.bytes, header.separator).len() == header.titles.len());
    header.separator != b' ' && header.titles.len() > 1 && rows.len() > others.len()
}

impl Header {
    /// None means that the text is no table.
    pub fn find(text: &Text<'_>, reading: &Reading, format: Format) -> Result<Option<Self>, TraceError> {
        let lines = first_lines(text);
        let titled = if format == Format::Twitter { None } else { Self::by_titles(&lines, reading) };
        let header = titled.or_else(|| Self::by_shape(&lines, reading, format));
        match header {
            Some(header) if header.titles.len() > MAX_COLUMNS => Err(TraceError::at(
                header.lines.max(1),
                format!("there are more columns than the limit of {MAX_COLUMNS}"),
            )),
            None if format != Format::Auto && !lines.is_empty() => {
                Err(TraceError::at(lines[0].number, "these lines do not have the columns of that format"))
            }
            header => Ok(header),
        }
    }

    /// `lines[index]` is the header, or if `titles` are made up the first row.
    fn new(lines: &[Line<'_>], index: usize, separator: u8, made_up: Option<Vec<String>>) -> Self {
        let last = if made_up.is_some() { index.checked_sub(1) } else { Some(index) }.map(|last| lines[last]);
        let own = || split_header(lines[index].bytes, separator);
        Self {
            end: last.map_or(0, |line| line.end),
            lines: last.map_or(0, |line| line.number),
            title_lines: lines[..index].iter().map(|line| line.number).collect(),
            separator,
            titles: made_up.unwrap_or_else(|| own().iter().map(|it| String::from_utf8_lossy(it).into()).collect()),
            format: Format::Table,
        }
    }

    /// The line and the separator that give the most titles that we know, one of them the name's.
    fn by_titles(lines: &[Line<'_>], reading: &Reading) -> Option<Self> {
        let mut best: Option<(usize, usize, u8)> = None;
        for (index, line) in lines.iter().enumerate().take(MAX_TITLES + 1) {
            let is_used = |separator: &u8| *separator == b'\t' || line.bytes.contains(separator);
            for separator in SEPARATORS.into_iter().filter(is_used) {
                let fields = split_header(line.bytes, separator);
                let Some((name, known)) = known_titles(&fields, reading) else { continue };
                let next = lines.get(index + 1).filter(|next| next.bytes != line.bytes);
                let next = next.map(|next| split(next.bytes, separator));
                // A word of a log's message, or a key, comes again in the next line.
                let is_repeated = next.as_ref().is_some_and(|next| next.get(name) == fields.get(name));
                let is_like_next = next.as_ref().is_none_or(|next| next.len() == fields.len());
                let is_title = |line: &Line<'_>| line.bytes.contains(&b' ') || line.bytes.starts_with(b"sep=");
                // One known word may as well be part of a title, or a key, unless the rest agrees.
                let is_plausible = match (known, fields.len()) {
                    _ if line.bytes.starts_with(W3C_HEADER) => separator == b' ' || next.is_some_and(|it| it.len() > 1),
                    _ if is_repeated => false,
                    (2.., _) => is_like_next || separator != b' ' || line.bytes.starts_with(b"#"),
                    (_, 1) => is_like_next && lines[..index].iter().all(is_title),
                    _ => is_like_next && (separator != b' ' || index == 0) && !fields.iter().any(is_number),
                };
                if is_plausible && best.is_none_or(|best| known > best.0) {
                    best = Some((known, index, separator));
                }
            }
        }
        best.map(|(_, index, separator)| Self::new(lines, index, separator, None))
    }

    /// A table whose titles we do not know, or that has none. Only the user or its layout can tell its columns.
    fn by_shape(lines: &[Line<'_>], reading: &Reading, format: Format) -> Option<Self> {
        let shape_of = |separator: u8| {
            let rows: Vec<ByteRecord> = lines.iter().map(|line| split(line.bytes, separator)).collect();
            let width = rows.last()?.len();
            let is_row = |index: usize| rows[index].len() == width && !lines[index].bytes.starts_with(b"#");
            let first = (0..rows.len()).find(|&index| is_row(index))?;
            let regular = (first..rows.len()).filter(|&index| is_row(index)).count();
            (width > 1 && first <= MAX_TITLES && 2 * regular > rows.len() - first).then_some((separator, first, rows))
        };
        let (separator, first, rows) = SEPARATORS.into_iter().find_map(shape_of)?;
        let has_twitter_layout = |row: &ByteRecord| {
            row.len() == TWITTER.len() && [0, 2, 3, 4, 6].iter().all(|&column| is_number(&row[column]))
        };
        let is_known_operation = |row: &ByteRecord| values::is_read(&row[5]) || values::is_write(&row[5]);
        let body = &rows[first..];
        if format != Format::Table && body.iter().all(has_twitter_layout) && body.iter().any(is_known_operation) {
            let header = Self::new(lines, first, separator, Some(TWITTER.map(String::from).into()));
            return Some(Self { format: Format::Twitter, ..header });
        }
        if format == Format::Twitter || reading.name.is_none() && format != Format::Table {
            return None;
        }
        // A header has words above a column of numbers, or above one of paths.
        let starts_a_value = |field: &[u8]| field.first().is_some_and(|first| b"0123456789/+".contains(first));
        let has_title = |column: usize| {
            let mut below = body[1..].iter().filter_map(|row| row.get(column));
            body.len() > 1 && below.all(starts_a_value) && !starts_a_value(&body[0][column])
        };
        let has_header = !body[0].iter().any(is_number) && (0..body[0].len()).any(has_title);
        let numbers = (1..=body[0].len()).map(|number| number.to_string()).collect();
        Some(Self::new(lines, first, separator, (!has_header).then_some(numbers)))
    }
}

/// If one field is a title for the name: its column, and how many roles have a title.
fn known_titles(fields: &ByteRecord, reading: &Reading) -> Option<(usize, usize)> {
    let could_be_title = |field: &[u8]| field.len() < 100 && field.iter().any(u8::is_ascii_alphabetic);
    let title = |field: &[u8]| Title::new(&String::from_utf8_lossy(if could_be_title(field) { field } else { b"" }));
    let titles: Vec<Title> = fields.iter().take(MAX_COLUMNS).map(title).collect();
    let usual = [titles::NAMES, titles::TIMES, titles::FACES, titles::SIZES, titles::ATTACKS];
    let mut roles = reading.chosen().into_iter().zip(usual).map(|((_, chosen), usual)| {
        let mut parts = chosen.into_iter().flat_map(|chosen| chosen.parts());
        let given = parts.find_map(|part| titles.iter().position(|title| title.answers_to(part)));
        given.or_else(|| titles::matching(&titles, usual).first().copied())
    });
    let name = roles.next()??;
    Some((name, 1 + roles.flatten().count()))
}

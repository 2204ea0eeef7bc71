//! One key a line.

use csv::ByteRecord;
use ndn_xdp_core::text::excerpt;

use super::lines::{Line, Text};
use crate::trace::{
    Format, TraceError,
    rows::Rows,
    sink::{RawRequest, Sink},
    summary::Reason,
    values,
};

/// Title rows that may come before the keys or a header.
pub const MAX_TITLES: usize = 30;

/// Takes every line but comments as a key.
pub fn read(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    read_from(1, text, sink)
}

/// Refuses text that is more likely something else, as each of its lines would be a key that never returns.
pub fn read_if_plausible(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    sink.summary.format = Format::Keys;
    let lines: Vec<Line<'_>> = text.sample().filter(|line| !line.bytes.starts_with(b"#")).collect();
    let titles = count_titles(&lines);
    // Keys such as `seg=1` repeat their word, and settings do not.
    let are_settings = lines.windows(2).all(|pair| setting(pair[0].bytes) != setting(pair[1].bytes)) && lines.len() > 1;
    let others: Vec<&Line<'_>> = lines[titles..]
        .iter()
        .filter(|line| has_structure(line.bytes) || are_settings && setting(line.bytes).is_some())
        .collect();
    if let Some(first) = others.first().filter(|_| 2 * others.len() >= lines.len() - titles) {
        let line = excerpt(&String::from_utf8_lossy(first.bytes));
        return Err(TraceError::at(
            first.number,
            format!(
                "`{line}` is in no format that is known, and no header calls a column `name`, `url` or `key`. For a \
                 table, pass the columns by title or number, as in --time 1 --name 2. To take each whole line as a \
                 key, pass --keys"
            ),
        ));
    }
    if let Some(first) = others.first() {
        let note = format!("line {} and others with separators in them are taken as whole keys", first.number);
        sink.summary.notes.push(note);
    }
    let first_line = lines.get(titles).map_or(1, |line| line.number);
    read_from(first_line, text, sink)
}

/// Whether the line has fields, or is markup.
fn has_structure(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    line.iter().any(|byte| b" \t,;|".contains(byte)) || line.first().is_some_and(|first| b"<{[".contains(first))
}

/// The word of a line such as `word=value`.
fn setting(line: &[u8]) -> Option<&[u8]> {
    let word = line.iter().take_while(|byte| byte.is_ascii_alphabetic() || b"_.".contains(byte)).count();
    (word > 0 && line.get(word) == Some(&b'=')).then_some(&line[..word])
}

/// The first lines are titles if they are words, and all the keys after them have a form that they lack.
fn count_titles(lines: &[Line<'_>]) -> usize {
    let forms: [fn(&[u8]) -> bool; 3] = [
        |key| key.trim_ascii().iter().all(u8::is_ascii_digit),
        |key| key.trim_ascii().starts_with(b"/") && !has_structure(key),
        |key| !has_structure(key),
    ];
    let is_title = |line: &Line<'_>| line.bytes.iter().any(u8::is_ascii_alphabetic) && !line.bytes.starts_with(b"/");
    let titles_for = |has_form: fn(&[u8]) -> bool| {
        let titles = lines.iter().rposition(|line| !has_form(line.bytes)).map_or(0, |last| last + 1);
        let are_few = titles <= MAX_TITLES && 2 * titles < lines.len();
        (are_few && lines[..titles].iter().all(is_title)).then_some(titles)
    };
    forms.into_iter().find_map(titles_for).unwrap_or(0)
}

fn read_from(first_line: usize, text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let is_plain = !sink.reading.names_columns();
    let mut rows = Rows::with_titles(sink, &["name"], &[])?;
    rows.sink.summary.columns.clear();
    let mut row = ByteRecord::new();
    text.for_each_line(|number, key| {
        rows.sink.place = number;
        if key[0] == b'#' {
            rows.sink.skip(Reason::Comment);
        } else if number < first_line {
            rows.sink.skip(Reason::Title);
        } else if is_plain {
            // The largest traces are of this kind, and need nothing that rows are for.
            let has_uris = rows.sink.has_uris;
            rows.sink.push(RawRequest::default(), |out| values::encode_name(key, has_uris, out));
        } else {
            row.clear();
            row.push_field(key);
            rows.push(&row)?;
        }
        Ok(())
    })
}

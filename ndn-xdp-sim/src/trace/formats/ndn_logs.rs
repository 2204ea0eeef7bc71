//! The Interests in the output of ndndump, and in the logs of NFD and ndnSIM.

use std::borrow::Cow;

use csv::ByteRecord;

use super::lines::{Text, contains, split_at, words};
use crate::trace::{Format, TraceError, rows::Rows, sink::Sink, summary::Reason, values};

const NDNDUMP: [&str; 5] = ["time", "source", "destination", "name", "nonce"];
const NFD: [&str; 4] = ["time", "face", "name", "nonce"];
const NDNSIM: [&str; 6] = ["time", "face", "name", "nonce", "node", "layer"];
const NODE: usize = 4;
const LAYER: usize = 5;

/// Fills the row, or says why the line is no request.
type Parser = fn(&[u8], &mut ByteRecord) -> Result<(), Reason>;

pub fn detect(text: &Text<'_>) -> Option<Format> {
    const MARKS: [(Format, &[&str]); 3] = [
        (Format::NdnsimLog, &["ndn.Consumer", "ndn.Producer:", "nfd.Forwarder:", " ndn-cxx.nfd.", "> Interest for "]),
        (Format::NfdLog, &[": [nfd.", ": [Forwarder]", ": [FaceTable]", "onIncomingInterest "]),
        (Format::Ndndump, &[", INTEREST: /", ", DATA: /", "ndndump: listening", "ndndump: reading"]),
    ];
    let has_mark = |marks: &[&str]| {
        marks.iter().any(|mark| contains(&text.preamble, mark))
            && text
                .sample()
                .any(|line| marks.iter().any(|mark| contains(line.bytes, mark)) && line.bytes.contains(&b' '))
    };
    MARKS.into_iter().find(|(_, marks)| has_mark(marks)).map(|(format, _)| format)
}

pub fn read(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let (titles, parse): (&[&str], Parser) = match sink.summary.format {
        Format::Ndndump => (&NDNDUMP, ndndump),
        Format::NfdLog => (&NFD, nfd),
        _ => (&NDNSIM, ndnsim),
    };
    let mut rows = Rows::with_titles(sink, titles, &[])?;
    let mut row = ByteRecord::new();
    let mut layers = Layers::default();
    text.for_each_line(|number, line| {
        rows.sink.place = number;
        row.clear();
        match parse(&plain(line), &mut row) {
            Err(reason) => rows.sink.skip(reason),
            Ok(()) if !rows.passes_filters(&row) => {}
            Ok(()) if row.len() == NDNSIM.len() && !layers.counts(&row) => rows.sink.skip(Reason::OtherLayer),
            Ok(()) => rows.push_passed(&row)?,
        }
        Ok(())
    })?;
    rows.sink.summary.notes.extend(layers.note());
    Ok(())
}

/// ndnSIM can log one Interest at its consumer and at each forwarder. Only the layer that is heard first counts.
#[derive(Default)]
struct Layers {
    /// The layer and the node of the first request.
    first: Option<(Vec<u8>, Vec<u8>)>,
    has_other_nodes: bool,
}

impl Layers {
    fn counts(&mut self, row: &ByteRecord) -> bool {
        if row[2].starts_with(b"/localhost/") {
            // Every forwarder manages itself before any consumer starts.
            return true;
        }
        let (layer, node) = self.first.get_or_insert_with(|| (row[LAYER].to_vec(), row[NODE].to_vec()));
        self.has_other_nodes |= *layer == row[LAYER] && *node != row[NODE];
        *layer == row[LAYER]
    }

    fn note(&self) -> Option<String> {
        let note = match &self.first.as_ref()?.0[..] {
            b"consumer" => {
                "consumers log a sequence number and no prefix, so they are taken to share one; each node is a face"
            }
            _ if self.has_other_nodes => {
                "several nodes' forwarders are taken as one router, so an Interest without a nonce counts at each hop; \
                 `--filter node=N` takes one"
            }
            _ => return None,
        };
        Some(note.into())
    }
}

/// Without the colours and the no-break spaces that a terminal or a web page adds. A URI has neither.
fn plain(line: &[u8]) -> Cow<'_, [u8]> {
    if line.is_ascii() && !line.contains(&0x1b) {
        return line.into();
    }
    let text = String::from_utf8_lossy(line).replace('\u{a0}', " ");
    let mut parts = text.split("\x1b[");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |all, part| all + part.split_once('m').map_or("", |(_, rest)| rest)).into_bytes().into()
}

fn first_word(text: &[u8]) -> &[u8] {
    words(text).next().unwrap_or_default()
}

/// The word after `mark`, without a comma.
fn word_after<'a>(line: &'a [u8], mark: &str) -> Option<&'a [u8]> {
    let word = first_word(split_at(line, mark)?.1);
    Some(word.strip_suffix(b",").unwrap_or(word))
}

fn is_seconds(word: &[u8]) -> bool {
    word.first().is_some_and(u8::is_ascii_digit) && values::number(word).is_some()
}

/// `TIME IP SOURCE > DESTINATION, UDP, length N, INTEREST: /NAME?Nonce=…`, or with `From:` and `To:` in old releases.
fn ndndump(line: &[u8], row: &mut ByteRecord) -> Result<(), Reason> {
    let Some((head, interest)) = split_at(line, "INTEREST: ") else {
        return Err(if contains(line, "DATA: ") || contains(line, "NACK") {
            Reason::NotAnInterest
        } else {
            Reason::OtherEvent
        });
    };
    let time = Some(first_word(head)).filter(|word| is_seconds(word));
    let source = word_after(head, "From: ").or_else(|| words(split_at(head, " > ")?.0).last());
    let destination = word_after(head, "To: ").or_else(|| word_after(head, " > "));
    let interest = first_word(interest);
    let (name, selectors) = split_at(interest, "?").unwrap_or((interest, b""));
    let nonce = split_at(selectors, "Nonce=").and_then(|(_, rest)| rest.split(|&byte| byte == b'&').next());
    row.extend([time, source, destination, Some(name), nonce].map(Option::unwrap_or_default));
    Ok(())
}

/// The face, the name and the nonce of `onIncomingInterest in=(FACE,0) interest=/NAME nonce=…`.
fn incoming_interest(line: &[u8]) -> Result<[&[u8]; 3], Reason> {
    let (_, message) = split_at(line, "onIncomingInterest ").ok_or(Reason::OtherEvent)?;
    let (face, rest) = split_at(message, " interest=").ok_or(Reason::Unreadable)?;
    let face = face.split(|byte| !byte.is_ascii_digit()).find(|digits| !digits.is_empty()).ok_or(Reason::Unreadable)?;
    let mut words = words(rest);
    let name = words.next().ok_or(Reason::NoName)?;
    // NFD writes a second line, with a remark, for an Interest that it drops or treats specially.
    if words.any(|word| !word.contains(&b'=') || word == b"hop-limit=0") {
        return Err(Reason::OtherEvent);
    }
    let name = split_at(name, "?").map_or(name, |(name, _)| name);
    Ok([face, name, word_after(rest, " nonce=").unwrap_or_default()])
}

/// NFD's own time in seconds comes just before the level. Under syslog there is only that of the line's header.
fn nfd(line: &[u8], row: &mut ByteRecord) -> Result<(), Reason> {
    let interest = incoming_interest(line)?;
    let head: Vec<&[u8]> = words(split_at(line, "DEBUG:").unwrap_or_default().0).collect();
    match head[..] {
        [.., seconds] if is_seconds(seconds) => row.push_field(seconds),
        [month, day, clock, ..] if let Some(month) = values::month(month) => {
            let [day, clock] = [day, clock].map(String::from_utf8_lossy);
            // The header has no year, so take one that has every day.
            row.push_field(format!("1972-{month:02}-{day:0>2} {clock}").as_bytes());
        }
        [date, ..] if date.get(10) == Some(&b'T') => row.push_field(date),
        _ => row.push_field(b""),
    }
    row.extend(interest);
    Ok(())
}

/// `+1.5s NODE ndn.Consumer:SendPacket(): [INFO ] > Interest for NUMBER`, or a forwarder's line after the same start.
fn ndnsim(line: &[u8], row: &mut ByteRecord) -> Result<(), Reason> {
    let mut head = words(line);
    let seconds = head.next().and_then(|word| word.strip_prefix(b"+").unwrap_or(word).strip_suffix(b"s"));
    let time = seconds.filter(|seconds| is_seconds(seconds));
    let node = head.next().filter(|node| time.is_some() && values::number(node).is_some()).unwrap_or_default();
    let time = time.unwrap_or_default();
    if let Some(number) = word_after(line, "> Interest for ") {
        let name = [if number.starts_with(b"/") { &b""[..] } else { b"/" }, number].concat();
        row.extend([time, node, &name, b"", node, b"consumer"]);
    } else {
        let [face, name, nonce] = incoming_interest(line)?;
        row.extend([time, &[node, b":", face].concat(), name, nonce, node, b"forwarder"]);
    }
    Ok(())
}

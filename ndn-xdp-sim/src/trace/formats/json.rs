//! JSON and JSON Lines. An object is a row, and its keys are the titles, with dots between those of nested objects.

use std::io::{BufRead, BufReader};

use csv::ByteRecord;
use hashlink::LinkedHashMap;
use ndn_xdp_core::text::excerpt;
use serde_json::{Map, Value};

use super::{
    json_objects::Splitter,
    lines::{SAMPLE_LINES, Text},
};
use crate::trace::{Format, Reading, TraceError, rows::Rows, sink::Sink, summary::Reason, titles, titles::Title};

const MAX_KEYS: usize = 512;
const MAX_KEY_LEN: usize = 256;
/// The list of requests may lie this deep, as in a HAR file's `log.entries`.
const MAX_LIST_DEPTH: usize = 3;

type Object = Map<String, Value>;

pub fn detect(text: &Text<'_>) -> Option<Format> {
    if objects_by_line(text).take(2).count() == 2 && !starts_a_list(&text.preamble) {
        let is_whole = |line: &[u8]| line.starts_with(b"{") && line.ends_with(b"}");
        let whole = text.sample().filter(|line| is_whole(line.bytes)).count();
        if 2 * whole >= text.sample().count() {
            return Some(Format::JsonLines);
        }
    }
    let is_object = text.preamble.trim_ascii_start().strip_prefix(b"{").is_some_and(|rest| starts_with(rest, b"\"}"));
    (is_object || starts_a_list(&text.preamble)).then_some(Format::Json)
}

fn starts_with(text: &[u8], choices: &[u8]) -> bool {
    text.trim_ascii_start().first().is_some_and(|first| choices.contains(first))
}

/// A log's line may start with a bracket too.
fn starts_a_list(text: &[u8]) -> bool {
    text.trim_ascii_start().strip_prefix(b"[").is_some_and(|rest| starts_with(rest, b"{[\"]"))
}

fn objects_by_line<'a>(text: &'a Text<'_>) -> impl Iterator<Item = Object> + 'a {
    text.sample().filter(|line| starts_with(line.bytes, b"{")).filter_map(|line| parse(line.bytes).ok())
}

/// Web servers write a name's bytes as they came, which need not be UTF-8.
fn parse(bytes: &[u8]) -> Result<Object, serde_json::Error> {
    serde_json::from_str(&String::from_utf8_lossy(bytes))
}

/// Gives each value that is no list or object, with its path.
fn flatten(object: &Object, path: &mut String, on_value: &mut dyn FnMut(&str, &Value)) {
    let start = path.len();
    for (key, value) in object.iter().filter(|(key, _)| start + key.len() <= MAX_KEY_LEN) {
        path.push_str(key);
        match value {
            Value::Object(inner) => {
                path.push('.');
                flatten(inner, path, on_value);
            }
            Value::Array(_) => {}
            _ => on_value(path, value),
        }
        path.truncate(start);
    }
}

/// Each key that has been seen, with its value in the present object.
#[derive(Default)]
struct Fields {
    values: LinkedHashMap<String, String>,
}

impl Fields {
    fn fill(&mut self, object: &Object) {
        self.values.values_mut().for_each(String::clear);
        flatten(object, &mut String::new(), &mut |path, value| {
            if !self.values.contains_key(path) && self.values.len() < MAX_KEYS {
                self.values.insert(path.into(), String::new());
            }
            match (self.values.get_mut(path), value) {
                (None, _) | (_, Value::Null) => {}
                (Some(field), Value::String(text)) => text.clone_into(field),
                (Some(field), other) => *field = other.to_string(),
            }
        });
    }

    fn row(&self) -> ByteRecord {
        self.values.values().collect()
    }

    fn titles(&self) -> Vec<Title> {
        self.values.keys().map(|key| Title::new(key)).collect()
    }
}

struct Objects<'a, 'b> {
    rows: Rows<'a, 'b>,
    fields: Fields,
}

impl<'a, 'b> Objects<'a, 'b> {
    fn new(sample: &[Object], sink: &'a mut Sink<'b>) -> Result<Self, TraceError> {
        let mut fields = Fields::default();
        let row_of = |object: &Object| {
            fields.fill(object);
            fields.row()
        };
        let sample: Vec<ByteRecord> = sample.iter().map(row_of).collect();
        // A key that the user names may first come later, as `attack` would.
        let chosen = sink.reading.chosen().into_iter().filter(|role| role.0 != "name").flat_map(|role| role.1);
        for key in chosen.flat_map(|column| column.parts()).chain(sink.reading.filter.iter().map(|it| it.title())) {
            let is_role = sink.reading.chosen().iter().any(|role| role.0 == key && role.0 != "attack");
            if titles::find(&fields.titles(), key).is_err() && !is_role {
                fields.values.insert(key.into(), String::new());
                sink.summary.notes.push(format!("none of the first objects has the key `{}`", excerpt(key)));
            }
        }
        Ok(Self { rows: Rows::new(sink, fields.titles(), &sample)?, fields })
    }

    fn push(&mut self, object: &Object) -> Result<(), TraceError> {
        self.fields.fill(object);
        self.rows.push(&self.fields.row())
    }

    /// Reports the keys that came too late to be chosen.
    fn finish(self) {
        let late = self.fields.titles().split_off(self.rows.columns.titles.len());
        let summary = &mut self.rows.sink.summary;
        summary.unused_columns.extend(late.iter().map(Title::shown));
        for (role, known) in [("attack", titles::ATTACKS), ("face", titles::FACES), ("size", titles::SIZES)] {
            if let Some(&key) = titles::matching(&late, known).first().filter(|_| !summary.columns.contains_key(role)) {
                let key = late[key].shown();
                summary.notes.push(format!("`{key}` is not used, as the first objects lack it; pass --{role} {key}"));
            }
        }
    }
}

pub fn read_lines(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let mut objects = Objects::new(&objects_by_line(&text).collect::<Vec<_>>(), sink)?;
    text.for_each_line(|number, line| {
        objects.rows.sink.place = number;
        match parse(line) {
            Ok(object) => objects.push(&object)?,
            Err(_) => objects.rows.sink.skip(Reason::Unreadable),
        }
        Ok(())
    })?;
    objects.finish();
    Ok(())
}

pub fn read_document(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let List { depth, key, sample } = find_requests(&text.preamble, sink.reading)?;
    if !key.is_empty() {
        sink.summary
            .notes
            .push(format!("the requests are taken from the list `{}`", excerpt(&String::from_utf8_lossy(&key))));
    }
    let mut objects = Objects::new(&sample, sink)?;
    let mut splitter = Splitter::new(depth);
    let mut input = BufReader::with_capacity(1 << 16, text.input);
    while let bytes @ [_, ..] = input.fill_buf()? {
        splitter.feed(bytes, |line, list, bytes| {
            objects.rows.sink.place = line;
            if list != key {
                objects.rows.sink.skip(Reason::OtherList);
                return Ok(());
            }
            objects.push(&parse_at(line, bytes)?)
        })?;
        let len = bytes.len();
        input.consume(len);
    }
    objects.finish();
    splitter.finish()
}

fn parse_at(line: usize, bytes: &[u8]) -> Result<Object, TraceError> {
    parse(bytes).map_err(|error| {
        let cause = ndn_xdp_core::text::json_cause(&error);
        TraceError::at(line + error.line().saturating_sub(1), format!("this is not valid JSON: {cause}"))
    })
}

struct List {
    depth: usize,
    key: Vec<u8>,
    /// Its first objects.
    sample: Vec<Object>,
}

/// Of the lists at the least depth that has several objects with a name, the one whose name has the best title.
fn find_requests(preamble: &[u8], reading: &Reading) -> Result<List, TraceError> {
    let rank_of_name = |object: &Object| {
        let mut fields = Fields::default();
        fields.fill(object);
        let titles = fields.titles();
        match &reading.name {
            Some(chosen) => chosen.parts().any(|part| titles::find(&titles, part).is_ok()).then_some(0),
            None => titles::NAMES.split(' ').position(|known| titles.iter().any(|title| title.plain == known)),
        }
    };
    let mut lists: LinkedHashMap<(usize, Vec<u8>), Vec<Object>> = LinkedHashMap::new();
    for depth in 0..=MAX_LIST_DEPTH {
        Splitter::new(depth).feed(preamble, |line, key, bytes| {
            let place = (depth, key.to_vec());
            if !lists.contains_key(&place) && lists.len() < MAX_KEYS {
                lists.insert(place.clone(), Vec::new());
            }
            if let Some(sample) = lists.get_mut(&place).filter(|sample| sample.len() < SAMPLE_LINES) {
                sample.push(parse_at(line, bytes)?);
            }
            Ok(())
        })?;
    }
    let demerit = |list: &List| {
        let ranks: Vec<usize> = list.sample.iter().filter_map(rank_of_name).take(2).collect();
        match ranks[..] {
            [rank, _] => (0, list.depth, rank),
            [rank] => (1, rank, MAX_LIST_DEPTH - list.depth),
            // Without a name, the longest list is the best to tell the user about.
            _ => (2, SAMPLE_LINES - list.sample.len(), 0),
        }
    };
    let best = lists.into_iter().map(|((depth, key), sample)| List { depth, key, sample }).min_by_key(demerit);
    best.ok_or_else(|| "it has no requests: no whole object is in the first MiB of this JSON".to_owned().into())
}

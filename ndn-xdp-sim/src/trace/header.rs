//! Finding a table's header, separator and columns in the first lines of a text.

use std::time::Duration;

/// Title rows that may come before the header.
const MAX_TITLES: usize = 30;
const SEPARATORS: [u8; 5] = *b"\t,;| ";

/// In each list the first that is present wins.
const NAMES: &[&str] = &[
    "name",
    "interest_name",
    "content_name",
    "url",
    "uri",
    "request_url",
    "request_uri",
    "key",
    "path",
    "object",
    "object_id",
    "obj_id",
    "content",
    "content_id",
    "interest",
    "resource",
    "item",
    "request",
];
const TIMES: &[&str] =
    &["time", "timestamp", "time_stamp", "ts", "t", "seconds", "datetime", "date_time", "clock_time"];
const FACES: &[&str] = &[
    "face",
    "face_id",
    "faceid",
    "client",
    "client_id",
    "client_ip",
    "user",
    "user_id",
    "consumer",
    "source",
    "src",
    "src_ip",
    "remote_addr",
    "ip",
    "host",
    "peer",
];
const SIZES: &[&str] = &["size", "bytes", "object_size", "obj_size", "content_length", "length", "len"];
const ATTACKS: &[&str] = &["attack", "is_attack", "attacker", "malicious"];
const UNITS: [(&str, Duration); 7] = [
    ("s", Duration::from_secs(1)),
    ("sec", Duration::from_secs(1)),
    ("seconds", Duration::from_secs(1)),
    ("ms", Duration::from_millis(1)),
    ("us", Duration::from_micros(1)),
    ("ns", Duration::from_nanos(1)),
    ("bytes", Duration::from_secs(1)),
];

pub struct Header {
    /// Where the rows start, as an offset and as lines before it.
    pub end: usize,
    pub lines: usize,
    pub separator: u8,
    pub titles: Vec<Vec<u8>>,
    pub name: usize,
    /// With its unit.
    pub time: Option<(usize, Duration)>,
    pub face: Option<usize>,
    pub size: Option<usize>,
    pub attack: Option<usize>,
}

pub fn reader<R: std::io::Read>(separator: u8, has_quotes: bool, input: R) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).quoting(has_quotes).has_headers(false).flexible(true).buffer_capacity(1 << 16);
    builder.from_reader(input)
}

fn split(line: &[u8], separator: u8) -> Vec<Vec<u8>> {
    let record = reader(separator, true, line).into_byte_records().flatten().next().unwrap_or_default();
    let fields = record.iter().map(|field| field.trim_ascii().to_vec());
    fields.filter(|field| separator != b' ' || !field.is_empty()).collect()
}

/// A title in plain form, and the unit that it names: `Time (ms)` gives `time` and a millisecond.
fn plain(title: &[u8]) -> (String, Duration) {
    let title = String::from_utf8_lossy(title).to_lowercase().replace('µ', "u");
    // Only a word is a title, or the key `/name` would be one.
    let mut words: Vec<&str> = title.split(|c: char| c.is_whitespace() || "_-()[]#\"".contains(c)).collect();
    words.retain(|word| !word.is_empty());
    let unit = UNITS.iter().find(|unit| words.len() > 1 && words.last() == Some(&unit.0));
    words.truncate(words.len() - usize::from(unit.is_some()));
    (words.join("_"), unit.map_or(Duration::from_secs(1), |unit| unit.1))
}

/// The first lines that are not blank, each with its number and the offset of its end.
fn lines(text: &[u8]) -> impl Iterator<Item = (usize, usize, &[u8])> {
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split_inclusive(move |&byte| byte == line_end).zip(1..).scan(0, |end, (line, number)| {
        *end += line.len();
        Some((number, *end, line.trim_ascii_end()))
    });
    lines.filter(|(_, _, line)| !line.iter().all(|byte| SEPARATORS.contains(byte))).take(MAX_TITLES + 1)
}

impl Header {
    fn read(titles: Vec<Vec<u8>>, separator: u8, lines: usize, end: usize) -> Option<Self> {
        let known: Vec<(String, Duration)> = titles.iter().map(|title| plain(title)).collect();
        let find = |words: &[&str]| words.iter().find_map(|word| known.iter().position(|title| title.0 == *word));
        let (name, time) = (find(NAMES)?, find(TIMES).map(|column| (column, known[column].1)));
        let (face, size, attack) = (find(FACES), find(SIZES), find(ATTACKS));
        Some(Self { end, lines, separator, titles, name, time, face, size, attack })
    }

    fn known_columns(&self) -> usize {
        self.columns().count()
    }

    /// What each column is taken for.
    pub fn columns(&self) -> impl Iterator<Item = (&'static str, usize)> {
        let columns = [Some(self.name), self.time.map(|time| time.0), self.face, self.size, self.attack];
        ["name", "time", "face", "size", "attack"]
            .into_iter()
            .zip(columns)
            .filter_map(|(role, column)| Some((role, column?)))
    }

    /// None means one key a line. The error has a line and a cause.
    pub fn find(text: &[u8]) -> Result<Option<Self>, (usize, String)> {
        let lines: Vec<(usize, usize, &[u8])> = lines(text).collect();
        let mut best: Option<Self> = None;
        for (index, &(number, end, line)) in lines.iter().enumerate() {
            for separator in SEPARATORS {
                let Some(header) = Self::read(split(line, separator), separator, number, end) else { continue };
                // One such word may as well be part of a title, or a key, unless the rest agrees.
                let is_like = |other: &(usize, usize, &[u8])| split(other.2, separator).len() == header.titles.len();
                let is_alone = header.titles.len() == 1;
                let is_plausible = header.known_columns() > 1
                    || !is_alone && lines.get(index + 1).is_none_or(is_like) && (separator != b' ' || index == 0)
                    || is_alone
                        && lines[..index].iter().all(|title| title.2.contains(&b' ') || title.2.starts_with(b"sep="));
                if is_plausible && best.as_ref().is_none_or(|best| header.known_columns() > best.known_columns()) {
                    best = Some(header);
                }
            }
        }
        if let Some(header) = best {
            let title = plain(&header.titles[header.name]).0;
            if header.titles.iter().filter(|other| plain(other).0 == title).count() > 1 {
                return Err((header.lines, format!("two columns are called `{title}`")));
            }
            return Ok(Some(header));
        }
        // A title row or two need not look like the rest.
        let rows = &lines[lines.len() / 4..];
        let has_columns = |separator: &u8| rows.len() > 1 && rows.iter().all(|row| split(row.2, *separator).len() > 1);
        match SEPARATORS.iter().any(has_columns) {
            true => Err((
                lines[0].0,
                "this looks like a table, but no header calls a column `name`, `url` or `key`. Add one, or pass --keys \
                 to take each whole line as a key"
                    .into(),
            )),
            false => Ok(None),
        }
    }
}

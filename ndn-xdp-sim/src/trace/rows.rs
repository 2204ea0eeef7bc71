//! From a row of any format to a request, or to the reason why it is none.

use csv::ByteRecord;
use ndn_xdp_core::{name, text::excerpt};

use super::{
    Format, SECRET, TraceError,
    columns::Columns,
    condition::Condition,
    copies::{Copies, Sighting},
    sink::{RawRequest, Sink, face_id, hash},
    summary::Reason,
    titles,
    titles::Title,
    values,
};

pub struct Rows<'a, 'b> {
    pub sink: &'a mut Sink<'b>,
    pub columns: Columns,
    conditions: Vec<Condition>,
    nonce: Option<usize>,
    /// Whether the name's column may hold a whole request line of HTTP.
    has_request_lines: bool,
    copies: Copies,
    /// Room for joined fields and for the encoded name, which is kept from row to row.
    text: Vec<u8>,
    components: Vec<u8>,
}

fn field(row: &ByteRecord, column: usize) -> &[u8] {
    row.get(column).unwrap_or_default().trim_ascii()
}

/// One field as it is, or several with `separator` between them.
fn joined<'a>(row: &'a ByteRecord, columns: &[usize], separator: u8, room: &'a mut Vec<u8>) -> &'a [u8] {
    if let &[only] = columns {
        return field(row, only);
    }
    room.clear();
    for part in columns.iter().map(|&column| field(row, column)) {
        if !room.is_empty() && part.first() != Some(&separator) {
            room.push(separator);
        }
        room.extend_from_slice(part);
    }
    room
}

impl<'a, 'b> Rows<'a, 'b> {
    /// `sample` is the first rows, which help to choose the columns. They must still be pushed.
    pub fn new(sink: &'a mut Sink<'b>, titles: Vec<Title>, sample: &[ByteRecord]) -> Result<Self, String> {
        let mut columns = Columns::choose(titles, sample, sink.reading)?;
        let conditions: Vec<Condition> =
            sink.reading.filter.iter().map(|filter| Condition::new(filter, &columns)).collect::<Result<_, _>>()?;
        // A filter on the operation says which ones are wanted.
        columns.operation.take_if(|column| conditions.iter().any(|condition| condition.column == *column));
        let nonce = titles::matching(&columns.titles, "nonce").pop().filter(|_| sink.summary.format.is_ndn());

        let mut used: Vec<usize> = conditions.iter().map(|condition| condition.column).chain(nonce).collect();
        for (role, of_role) in columns.roles() {
            let titles: Vec<String> = of_role.iter().map(|&column| columns.titles[column].shown()).collect();
            sink.summary.columns.insert(role, titles.join("+"));
            used.extend(of_role);
        }
        let unused =
            columns.titles.iter().enumerate().filter(|(column, it)| !used.contains(column) && !it.text.is_empty());
        sink.summary.unused_columns = unused.map(|(_, title)| title.shown()).collect();
        sink.summary.notes.append(&mut columns.notes);
        Ok(Self {
            has_request_lines: columns.titles[columns.name[0]].plain == "request",
            sink,
            columns,
            conditions,
            nonce,
            copies: Copies::default(),
            text: Vec::new(),
            components: Vec::new(),
        })
    }

    /// For a format whose columns are always the same.
    pub fn with_titles(sink: &'a mut Sink<'b>, titles: &[&str], sample: &[ByteRecord]) -> Result<Self, String> {
        Self::new(sink, titles.iter().map(|title| Title::new(title)).collect(), sample)
    }

    /// False if the row is left out.
    pub fn passes_filters(&mut self, row: &ByteRecord) -> bool {
        let passes = self.conditions.iter().all(|condition| condition.holds_for(row));
        if !passes {
            self.sink.skip(Reason::Filtered);
        }
        passes
    }

    pub fn push(&mut self, row: &ByteRecord) -> Result<(), TraceError> {
        if self.passes_filters(row) { self.push_passed(row) } else { Ok(()) }
    }

    /// For a row that has passed the filters.
    pub fn push_passed(&mut self, row: &ByteRecord) -> Result<(), TraceError> {
        if let Err(reason) = self.encode_name(row) {
            if reason == Reason::NoName && matches!(self.sink.summary.format, Format::Table | Format::Twitter) {
                return Err(self.wrong(row, self.columns.name[0], "a name"));
            }
            if let Some(column) = self.columns.operation.filter(|&it| !field(row, it).is_ascii()) {
                return Err(self.wrong(row, column, "an operation, such as get or set"));
            }
            self.sink.skip(reason);
            return Ok(());
        }
        self.push_request(row)
    }

    /// For a row that has passed the filters, and whose name is encoded already.
    pub fn push_encoded(&mut self, row: &ByteRecord, components: &[u8]) -> Result<(), TraceError> {
        components.clone_into(&mut self.components);
        self.push_request(row)
    }

    fn encode_name(&mut self, row: &ByteRecord) -> Result<(), Reason> {
        let Columns { site, name, query, operation, .. } = &self.columns;
        let mut key = joined(row, name, b'/', &mut self.text);
        let mut operation = operation.map(|column| field(row, column));
        if self.has_request_lines
            && let Some((method, target)) = values::request_line(key)
        {
            key = target;
            operation = operation.or(Some(method).filter(|_| self.sink.reading.operation.is_none()));
        }
        if operation.is_some_and(|operation| !values::is_missing(operation) && !values::is_read(operation)) {
            return Err(Reason::NotARead);
        }
        if key.is_empty() {
            return Err(Reason::NoName);
        }
        let part = |column: &Option<usize>| column.map(|it| field(row, it)).filter(|text| !values::is_missing(text));
        // A whole URL has its site already.
        let site = part(site).filter(|_| key.starts_with(b"/"));
        let query = part(query).filter(|_| !key.contains(&b'?'));
        self.components.clear();
        let as_uri = self.sink.has_uris || self.sink.summary.format.is_ndn();
        if site.is_none() && query.is_none() {
            values::encode_name(key, as_uri, &mut self.components);
        } else {
            let site = site.map_or(Vec::new(), |site| [b"/", site].concat());
            let query = query.map_or(Vec::new(), |query| [b"?", query.strip_prefix(b"?").unwrap_or(query)].concat());
            values::encode_name(&[&site, key, &query].concat(), as_uri, &mut self.components);
        }
        Ok(())
    }

    fn push_request(&mut self, row: &ByteRecord) -> Result<(), TraceError> {
        let time = self.time(row)?;
        let size = match self.columns.size {
            Some(column) => values::size(field(row, column)).map_err(|expected| self.wrong(row, column, expected))?,
            None => None,
        };
        let is_attack = match self.columns.attack {
            Some(column) => values::flag(field(row, column)).map_err(|expected| self.wrong(row, column, expected))?,
            None => false,
        };
        let face = joined(row, &self.columns.face, b'/', &mut self.text);
        let mut components = &self.components[..];
        if self.sink.summary.format.is_ndn() {
            components = name::without_digest(components);
            if components.starts_with(b"\x08\x09localhost") || components.starts_with(b"\x08\x08localhop") {
                self.sink.skip(Reason::LocalScope);
                return Ok(());
            }
        }
        if let Some(nonce) = self.nonce.map(|column| field(row, column)).filter(|nonce| !nonce.is_empty()) {
            let name = hash(&SECRET, components);
            let nonce = hash(&SECRET, nonce).0;
            if self.copies.is_copy(Sighting { name, nonce, sender: face_id(face).0, time: time.unwrap_or(0) }) {
                self.sink.skip(Reason::Copy);
                return Ok(());
            }
        }
        if time.is_none() && !self.columns.time.is_empty() {
            self.sink.adjust(Reason::NoTime);
        }
        if size.is_none() && self.columns.size.is_some() {
            self.sink.adjust(Reason::NoSize);
        }
        self.sink.push(RawRequest { face, time, size, is_attack }, |out| out.extend_from_slice(components));
        Ok(())
    }

    /// Only a table must have a time in every row.
    fn time(&mut self, row: &ByteRecord) -> Result<Option<u64>, TraceError> {
        let Some(&last) = self.columns.time.last() else { return Ok(None) };
        let text = joined(row, &self.columns.time, b' ', &mut self.text);
        if text.is_empty() && self.sink.summary.format != Format::Table {
            return Ok(None);
        }
        let time = values::time(text, self.columns.time_unit);
        let is_readable = |column: usize| values::time(field(row, column), self.columns.time_unit).is_ok();
        time.map(Some)
            .map_err(|expected| self.wrong(row, if is_readable(last) { self.columns.time[0] } else { last }, expected))
    }

    fn wrong(&self, row: &ByteRecord, column: usize, expected: &str) -> TraceError {
        let title = self.columns.titles[column].shown();
        let found = String::from_utf8_lossy(field(row, column));
        let cause = format!("column `{title}`: expected {expected}, found `{}`", excerpt(&found));
        match self.sink.summary.row_word() {
            "line" => TraceError::at(self.sink.place, cause),
            word => format!("{word} {}: {cause}", self.sink.place).into(),
        }
    }
}

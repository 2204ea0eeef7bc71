//! Access logs: the common, combined and virtual-host formats of Apache and nginx, and Squid's native one.

use std::net::IpAddr;

use csv::ByteRecord;

use super::lines::{Text, split_at, words};
use crate::trace::{Format, TraceError, rows::Rows, sink::Sink, summary::Reason, values};

const COMMON: [&str; 9] = ["vhost", "client", "auth", "time", "method", "url", "status", "bytes", "rest"];
const SQUID: [&str; 8] = ["time", "elapsed", "client", "result", "status", "bytes", "method", "url"];

/// Fills the row, unless the line is in another format.
type Parser = fn(&[u8], &mut ByteRecord) -> Option<()>;

fn layout(format: Format) -> (&'static [&'static str], Parser) {
    if format == Format::Squid { (&SQUID, squid) } else { (&COMMON, common) }
}

fn sample(text: &Text<'_>, parse: Parser) -> Vec<ByteRecord> {
    let row_of = |line: &[u8]| {
        let mut row = ByteRecord::new();
        parse(line.trim_ascii(), &mut row).map(|()| row)
    };
    text.sample().filter_map(|line| row_of(line.bytes)).collect()
}

pub fn detect(text: &Text<'_>) -> Option<Format> {
    let lines = text.sample().count();
    [Format::AccessLog, Format::Squid].into_iter().find(|&format| 4 * sample(text, layout(format).1).len() > lines)
}

pub fn read(text: Text<'_>, sink: &mut Sink<'_>) -> Result<(), TraceError> {
    let (titles, parse) = layout(sink.summary.format);
    let mut rows = Rows::with_titles(sink, titles, &sample(&text, parse))?;
    if rows.sink.reading.operation.is_none() && rows.sink.reading.filter.is_empty() {
        // The first lines may all be garbage, but here the column is known.
        rows.columns.operation = titles.iter().position(|&title| title == "method");
    }
    let mut row = ByteRecord::new();
    let mut has_sites = false;
    text.for_each_line(|number, line| {
        rows.sink.place = number;
        row.clear();
        if parse(line, &mut row).is_none() {
            rows.sink.skip(if line[0] == b'#' { Reason::Comment } else { Reason::Unreadable });
            return Ok(());
        }
        has_sites |= !row[0].is_empty();
        rows.push(&row)
    })?;
    if let Some(name) = rows.sink.summary.columns.get_mut("name").filter(|name| *name == "vhost+url" && !has_sites) {
        *name = "url".into();
    }
    Ok(())
}

/// `[VHOST] CLIENT IDENT USER [TIME] "REQUEST" STATUS BYTES …`
fn common(line: &[u8], row: &mut ByteRecord) -> Option<()> {
    let (head, rest) = split_at(line, "] \"")?;
    let bracket = head.iter().rposition(|&byte| byte == b'[')?;
    let time = Some(&head[bracket + 1..]).filter(|time| time.len() >= 19 && time[0].is_ascii_digit())?;
    let [site, client, user] = parties(&words(&head[..bracket]).collect::<Vec<_>>())?;
    // The request may have quotes in it. It ends at the one before the status.
    let is_end = |at: &usize| matches!(rest[*at..], [b'"', b' ', b'1'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..]);
    let end = memchr::memchr_iter(b'"', rest).find(is_end)?;
    let (method, target) = values::request_line(&rest[..end]).unwrap_or_default();
    let mut tail = rest[end + 2..].splitn(3, |&byte| byte == b' ');
    let status = tail.next()?;
    let bytes = tail.next().filter(|bytes| values::size(bytes).is_ok())?;
    row.extend([site, client, user, time, method, target, status, bytes, tail.next().unwrap_or_default()]);
    Some(())
}

/// The site, the client and the user, among the words before the time.
fn parties<'a>(words: &[&'a [u8]]) -> Option<[&'a [u8]; 3]> {
    let is_address = |word: &[u8]| str::from_utf8(word).is_ok_and(|word| word.parse::<IpAddr>().is_ok());
    let is_site = |word: &[u8]| word.contains(&b'.') && !is_address(word);
    Some(match *words {
        // A user's name may have spaces in it.
        [client, b"-", .., user] | [client, user] => [b"", client, user],
        [client, site, user] | [client, site, _, user] if is_address(client) && is_site(site) => [site, client, user],
        [client, _, user] => [b"", client, user],
        [site, client, _, user] if !site.ends_with(b",") && !site.ends_with(b":") => [site, client, user],
        // A list of proxies starts with the client, and a syslog header comes before it.
        [ref before @ .., last, _, user] => {
            [b"", before.iter().find_map(|word| word.strip_suffix(b",")).unwrap_or(last), user]
        }
        _ => return None,
    })
}

/// `TIME ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL …`
fn squid(line: &[u8], row: &mut ByteRecord) -> Option<()> {
    let mut words = words(line);
    let [Some(time), Some(elapsed), Some(client), Some(outcome), Some(bytes), Some(method), Some(url)] =
        std::array::from_fn(|_| words.next())
    else {
        return None;
    };
    let (result, status) = split_at(outcome, "/")?;
    let is_number =
        |word: &[u8]| !word.is_empty() && word.iter().all(|byte| byte.is_ascii_digit() || b".-".contains(byte));
    if ![time, elapsed, status, bytes].into_iter().all(is_number) || !result.first()?.is_ascii_uppercase() {
        return None;
    }
    row.extend([time, elapsed, client, result, status, bytes, method, url]);
    Some(())
}

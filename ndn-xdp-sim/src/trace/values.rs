//! The values in a table, as programs and spreadsheets write them.

use std::time::{Duration, SystemTime};

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{name, name::Name};

const BILLION: u64 = 1_000_000_000;
const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

fn digits(text: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&text.len()) {
        return None;
    }
    text.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| 10 * number + u64::from(digit - b'0')))
}

fn is_any(text: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
}

pub fn is_missing(text: &[u8]) -> bool {
    is_any(text, &["", "-", "-1", "na", "n/a", "nan", "null"])
}

pub fn number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

/// In nanoseconds: a number of `unit`s with a decimal point or comma, a time of day, or a date and time.
pub fn time(text: &[u8], unit: Duration) -> Result<u64, &'static str> {
    let unit = unit.as_nanos() as u64;
    let point = text.iter().position(|&byte| byte == b'.' || byte == b',');
    let (whole, fraction) = point.map_or((text, &b"0"[..]), |point| (&text[..point], &text[point + 1..]));
    let (fraction, beyond_nanos) = fraction.split_at(fraction.len().min(9));
    if let (Some(whole), Some(part)) = (digits(whole), digits(fraction))
        && beyond_nanos.iter().all(u8::is_ascii_digit)
    {
        let billionths = part * 10_u64.pow(9 - fraction.len() as u32);
        let part = billionths * (unit / BILLION) + billionths * (unit % BILLION) / BILLION;
        let nanos = whole.checked_mul(unit).and_then(|nanos| nanos.checked_add(part));
        return nanos.ok_or("a time in seconds; --time-unit names another unit");
    }
    let of_number = number(text).and_then(|number| Duration::try_from_secs_f64(number * unit as f64 / 1e9).ok());
    let time = of_number.or_else(|| date(str::from_utf8(text).ok()?));
    time.and_then(|time| time.as_nanos().try_into().ok())
        .ok_or("a time in seconds, or a date such as 2025-01-31 12:00:00")
}

/// From 1 to 12.
pub fn month(word: &[u8]) -> Option<usize> {
    Some(1 + MONTHS.iter().position(|month| word.eq_ignore_ascii_case(month.as_bytes()))?)
}

/// ISO 8601, a time of day, a web server's `31/Jan/2025:12:00:00 +0100`, Wireshark's `Jan 31, 2025 12:00:00 UTC`, whose
/// zone is passed over, or pandas' `1 days 12:00:00`.
fn date(text: &str) -> Option<Duration> {
    if let Some((days, clock)) = text.split_once(" days ").filter(|(_, clock)| !clock.contains("days")) {
        return date(clock)?.checked_add(Duration::from_secs(digits(days.as_bytes())?.checked_mul(86_400)?));
    }
    let text = text.trim_matches(['[', ']']).replace(',', ".");
    let text = match text.as_bytes() {
        [_, _, b':', ..] => format!("1970-01-01 {text}"),
        [_, b':', ..] => format!("1970-01-01 0{text}"),
        [_, _, _, _, b'/', ..] => text.replace('/', "-"),
        [first, ..] if first.is_ascii_alphabetic() => {
            let [name, day, year, clock, ..] = text.split_whitespace().collect::<Vec<_>>()[..] else { return None };
            format!("{year}-{:02}-{:0>2} {clock}", month(name.as_bytes())?, day.trim_end_matches('.'))
        }
        [_, _, b'/', name @ ..] if name.len() > 9 => {
            format!("{}-{:02}-{} {}", text.get(7..11)?, month(&name[..3])?, text.get(..2)?, text.get(12..)?)
        }
        _ => text,
    };
    let zone_start = text.rfind(['+', '-']).filter(|&at| at > "2025-01-31".len());
    let (local, zone) = text.split_at(zone_start.unwrap_or(text.len()));
    let local = local.trim_end().trim_end_matches(" UTC");
    let local = humantime::parse_rfc3339_weak(local).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    let hours_and_minutes =
        if zone.is_empty() { 0 } else { digits(format!("{:0<4}", zone[1..].replace(':', "")).as_bytes())? };
    let offset = Duration::from_mins(hours_and_minutes / 100 % 100 * 60 + hours_and_minutes % 100);
    if zone.starts_with('-') { local.checked_add(offset) } else { local.checked_sub(offset) }
}

/// Bytes are whole, so a separator before three digits groups thousands.
pub fn size(text: &[u8]) -> Result<Option<u32>, &'static str> {
    let grouped = || {
        let text = String::from_utf8_lossy(text);
        let mut groups: Vec<&str> = text.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']).collect();
        groups.pop_if(|last| matches!(*last, "0" | "00"));
        groups.iter().skip(1).all(|group| group.len() == 3).then(|| digits(groups.concat().as_bytes()))?
    };
    // R writes 1000 as 1e+03.
    let with_exponent = || number(text).filter(|it| text.contains(&b'e') && *it >= 0.0 && it.fract() == 0.0);
    match digits(text).or_else(grouped).or_else(|| with_exponent().map(|size| size as u64)).map(u32::try_from) {
        Some(Ok(size)) => Ok(Some(size)),
        None if is_missing(text) => Ok(None),
        _ => Err("a whole number of bytes below 4 GiB"),
    }
}

pub fn flag(text: &[u8]) -> Result<bool, &'static str> {
    match text {
        b"0" | b"" => Ok(false),
        _ if is_any(text, &["1", "true", "yes", "1.0", "1,0", "attack", "attacker", "malicious"]) => Ok(true),
        _ if is_any(text, &["false", "no", "0.0", "0,0", "honest", "benign", "normal", "legitimate"]) => Ok(false),
        _ => Err("0 or 1"),
    }
}

/// Whether a cache could answer the operation. Its name may have more parts, as `GET_LEASE` has.
pub fn is_read(operation: &[u8]) -> bool {
    const READS: [&str; 12] =
        ["get", "gets", "mget", "head", "read", "r", "interest", "request", "lookup", "fetch", "hit", "miss"];
    operation.split(|byte| !byte.is_ascii_alphabetic()).any(|word| is_any(word, &READS))
}

pub fn is_write(operation: &[u8]) -> bool {
    is_any(operation, &["set", "add", "delete", "put", "post", "connect", "write", "w", "data", "nack"])
}

/// The method and the target of `GET /path HTTP/1.1`. Old logs leave the version out.
pub fn request_line(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let space = text.iter().position(|&byte| byte == b' ')?;
    let method = &text[..space];
    let rest = text[space..].trim_ascii();
    let version = rest.iter().rposition(|&byte| byte == b' ').filter(|&at| rest[at + 1..].starts_with(b"HTTP/"));
    let target = rest[..version.unwrap_or(rest.len())].trim_ascii();
    (!method.is_empty() && method.iter().all(u8::is_ascii_uppercase)).then_some((method, target))
}

/// Appends a key as a name, with a component for each part between slashes.
#[inline]
pub fn encode_name(key: &[u8], as_uri: bool, out: &mut Vec<u8>) {
    if let Some(name) = as_uri.then(|| str::from_utf8(key).ok()?.parse::<Name>().ok()).flatten() {
        return out.extend(name.as_bytes());
    }
    let mut rest = key.strip_prefix(b"/").unwrap_or(key);
    while let Some(slash) = memchr::memchr(b'/', rest) {
        name::push_element(out, tlv::GENERIC_COMPONENT, &rest[..slash]);
        rest = &rest[slash + 1..];
    }
    name::push_element(out, tlv::GENERIC_COMPONENT, rest);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_sizes_read_in_every_usual_spelling() {
        for text in [
            "61.25",
            "61,25",
            "6.125e1",
            "00:01:01.25",
            "1970-01-01T00:01:01.25Z",
            "1970-01-01T01:31:01.25+01:30",
            "61.2500000000001",
            "Jan  1, 1970 00:01:01.250000000 UTC",
            "0 days 00:01:01.25",
            "1970/01/01 00:01:01.25",
            "01/Jan/1970:01:01:01.25 +0100",
        ] {
            assert_eq!(time(text.as_bytes(), Duration::from_secs(1)), Ok(61_250_000_000), "{text}");
        }
        assert_eq!(time(b"1.5", Duration::from_millis(1)), Ok(1_500_000));
        for text in ["", "-1", "nan", "1,234.5", "01/02/2024", "1e300", "1700000000000"] {
            assert!(time(text.as_bytes(), Duration::from_secs(1)).is_err(), "{text}");
        }
        for text in ["1024", "1,024", "1.024", "1 024", "1024.0", "1,024.00", "1.024e+03"] {
            assert_eq!(size(text.as_bytes()), Ok(Some(1024)), "{text}");
        }
        assert!(size(b"1.5").is_err() && size(b"-3").is_err() && size(b"5000000000").is_err());
    }
}

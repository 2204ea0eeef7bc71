//! The values in a table, as programs and spreadsheets write them.

use std::time::{Duration, SystemTime};

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{name, name::Name};

fn digits(text: &[u8]) -> Option<u64> {
    (1..=19).contains(&text.len()).then_some(())?;
    text.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| 10 * number + u64::from(digit - b'0')))
}

fn is_missing(text: &[u8]) -> bool {
    ["", "-", "na", "n/a", "nan", "null"].iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
}

/// A number of `unit`s with a decimal point or comma, a time of day, or a date and time as in ISO 8601.
pub fn time(text: &[u8], unit: Duration) -> Result<Duration, &'static str> {
    let point = text.iter().position(|&byte| byte == b'.' || byte == b',');
    let (whole, fraction) = point.map_or((text, &b"0"[..]), |point| (&text[..point], &text[point + 1..]));
    let (fraction, beyond_nanos) = fraction.split_at(fraction.len().min(9));
    if let (Some(whole), Some(part), true) =
        (digits(whole), digits(fraction), beyond_nanos.iter().all(u8::is_ascii_digit))
    {
        let unit = unit.as_nanos() as u64;
        let nanos = whole.checked_mul(unit).filter(|&nanos| nanos < 1 << 62);
        let nanos = nanos.ok_or("a time in seconds; for milliseconds, call the column `time_ms`")?;
        return Ok(Duration::from_nanos(nanos + part * 10_u64.pow(9 - fraction.len() as u32) * unit / 1_000_000_000));
    }
    let text = String::from_utf8_lossy(text).replace(',', ".");
    let number =
        text.parse().ok().and_then(|number: f64| Duration::try_from_secs_f64(number * unit.as_secs_f64()).ok());
    let date = || {
        let text = if text.get(2..3) == Some(":") { format!("1970-01-01 {text}") } else { text.clone() };
        let (local, zone) =
            text.split_at(text.rfind(['+', '-']).filter(|&at| at > "2025-01-31".len()).unwrap_or(text.len()));
        let local =
            humantime::parse_rfc3339_weak(local.trim_end()).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
        let hours_and_minutes =
            if zone.is_empty() { 0 } else { digits(format!("{:0<4}", zone[1..].replace(':', "")).as_bytes())? };
        let offset = Duration::from_mins(hours_and_minutes / 100 % 100 * 60 + hours_and_minutes % 100);
        if zone.starts_with('-') { local.checked_add(offset) } else { local.checked_sub(offset) }
    };
    let time = number.or_else(date).filter(|time| time.as_nanos() < 1 << 62);
    time.ok_or("a time in seconds, or a date such as 2025-01-31 12:00:00")
}

/// Bytes are whole, so a separator before three digits groups thousands.
pub fn size(text: &[u8]) -> Result<Option<u32>, &'static str> {
    let grouped = || {
        let text = String::from_utf8_lossy(text);
        let mut groups: Vec<&str> = text.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']).collect();
        groups.pop_if(|last| matches!(*last, "0" | "00"));
        groups.iter().skip(1).all(|group| group.len() == 3).then(|| digits(groups.concat().as_bytes()))?
    };
    match digits(text).or_else(grouped).map(u32::try_from) {
        Some(Ok(size)) => Ok(Some(size)),
        None if is_missing(text) => Ok(None),
        _ => Err("a whole number of bytes below 4 GiB"),
    }
}

pub fn flag(text: &[u8]) -> Result<bool, &'static str> {
    let is_any = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
    match text {
        b"0" | b"" => Ok(false),
        _ if is_any(&["1", "true", "yes", "1.0", "1,0"]) => Ok(true),
        _ if is_any(&["false", "no", "0.0", "0,0"]) => Ok(false),
        _ => Err("0 or 1"),
    }
}

/// Makes a name of a key, with a component for each part between slashes.
pub fn encode_name(key: &[u8], as_uri: bool, out: &mut Vec<u8>) {
    out.clear();
    if let Some(name) = as_uri.then(|| str::from_utf8(key).ok()?.parse::<Name>().ok()).flatten() {
        return out.extend(name.as_bytes());
    }
    for part in key.strip_prefix(b"/").unwrap_or(key).split(|&byte| byte == b'/') {
        name::push_element(out, tlv::GENERIC_COMPONENT, part);
    }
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
        ] {
            assert_eq!(time(text.as_bytes(), Duration::from_secs(1)), Ok(Duration::from_millis(61_250)), "{text}");
        }
        assert_eq!(time(b"1.5", Duration::from_millis(1)), Ok(Duration::from_micros(1500)));
        for text in ["", "-1", "nan", "1,234.5", "01/02/2024", "1e300", "1700000000000"] {
            assert!(time(text.as_bytes(), Duration::from_secs(1)).is_err(), "{text}");
        }
        for text in ["1024", "1,024", "1.024", "1 024", "1024.0", "1,024.00"] {
            assert_eq!(size(text.as_bytes()), Ok(Some(1024)), "{text}");
        }
        assert!(size(b"1.5").is_err() && size(b"-3").is_err() && size(b"5000000000").is_err());
    }
}

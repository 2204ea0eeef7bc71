//! The kinds of value in a policy. Each checks its range as it is read.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime},
};

use bytesize::ByteSize;
use ndn_xdp_common::wire::envelope::Mac;
use serde::{Deserialize, Deserializer, Serialize};
use toml::value::{Datetime, Offset, Time};

use crate::text::{Parsed, serde_as_text};

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Count<const MIN: usize, const MAX: usize>(pub usize);

impl<const MIN: usize, const MAX: usize> FromStr for Count<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number| (MIN..=MAX).contains(number));
        number.map(Self).ok_or_else(|| format!("expected a whole number from {MIN} to {MAX}, found `{text}`"))
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Count<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Parsed("a whole number", std::marker::PhantomData))
    }
}

/// A number above zero and at most `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Positive<const MAX: u32>(pub f64);

impl<const MAX: u32> FromStr for Positive<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|&number: &f64| number > 0.0 && number <= MAX.into());
        number.map(Self).ok_or_else(|| format!("expected a number above 0 and at most {MAX}, found `{text}`"))
    }
}

impl<'de, const MAX: u32> Deserialize<'de> for Positive<MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Parsed("a number", std::marker::PhantomData))
    }
}

/// A number from zero to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Amount<const MAX: u32>(pub f64);

impl<const MAX: u32> FromStr for Amount<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number| (0.0..=MAX.into()).contains(number));
        number.map(Self).ok_or_else(|| format!("expected a number from 0 to {MAX}, found `{text}`"))
    }
}

impl<'de, const MAX: u32> Deserialize<'de> for Amount<MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Parsed("a number", std::marker::PhantomData))
    }
}

/// Bytes, as a number or with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Size {
    /// Room for the largest packet.
    pub const MIN: u64 = 16 << 10;
    const MAX: u64 = 1 << 40;
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.parse::<ByteSize>().ok().filter(|size| (Self::MIN..=Self::MAX).contains(&size.0));
        let expected = || format!("expected a size from 16 KiB to 1 TiB, such as \"128 MiB\", found `{text}`");
        size.map(|size| Self(size.0)).ok_or_else(expected)
    }
}

impl fmt::Display for Size {
    /// Exact, so that it reads back the same.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.trailing_zeros() / 10).min(3);
        write!(out, "{} {}", self.0 >> (10 * power), ["B", "KiB", "MiB", "GiB"][power as usize])
    }
}

serde_as_text!(Size, "a size, such as \"128 MiB\"");

/// Seconds, or a time with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let period =
            duration(text).filter(|period| (Duration::from_millis(100)..=Duration::from_hours(24)).contains(period));
        period.map(Self).ok_or_else(|| format!("expected a time from 100ms to 24h, such as \"5s\", found `{text}`"))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(out)
    }
}

serde_as_text!(Period, "a time, such as \"5s\"");

fn duration(text: &str) -> Option<Duration> {
    let in_seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    in_seconds.or_else(|| humantime::parse_duration(&text.to_lowercase()).ok())
}

/// Like a [`Period`], but it may be zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seconds(pub Duration);

impl Seconds {
    pub const fn of(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time = duration(text).filter(|&time| time <= Duration::from_hours(24 * 365));
        time.map(Self).ok_or_else(|| format!("expected a time of at most a year, such as \"60s\", found `{text}`"))
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Period(self.0).fmt(out)
    }
}

serde_as_text!(Seconds, "a time, such as \"60s\"");

/// A date and a time, in UTC unless it has an offset. A date alone means its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub SystemTime);

impl FromStr for Deadline {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let Datetime { date, time, offset } = text.parse().ok()?;
            let time = time.map_or("00:00:00".into(), |it| Time { second: it.second.or(Some(0)), ..it }.to_string());
            let as_if_utc = humantime::parse_rfc3339_weak(&format!("{}T{time}", date?)).ok()?;
            match offset {
                Some(Offset::Custom { minutes }) => {
                    let shift = Duration::from_mins(minutes.unsigned_abs().into());
                    if minutes < 0 { as_if_utc.checked_add(shift) } else { as_if_utc.checked_sub(shift) }
                }
                _ => Some(as_if_utc),
            }
        };
        // Only these can be written again.
        let is_writable = |time: &SystemTime| {
            const YEAR_9999: Duration = Duration::from_secs(253_370_764_800);
            time.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|since| since < YEAR_9999)
        };
        let expected = || format!("expected a date and time, such as \"2030-01-31T18:00:00Z\", found `{text}`");
        read().filter(is_writable).map(Self).ok_or_else(expected)
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339(self.0).fmt(out)
    }
}

impl Serialize for Deadline {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

/// TOML has dates without quotes too.
impl<'de> Deserialize<'de> for Deadline {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(input)? {
            toml::Value::String(text) => text,
            toml::Value::Datetime(date) => date.to_string(),
            other => other.type_str().into(),
        };
        text.trim().parse().map_err(serde::de::Error::custom)
    }
}

pub fn mac(text: &str) -> Option<Mac> {
    hex::decode(text.replace([':', '-'], "")).ok()?.try_into().ok().map(Mac::new)
}

/// A multicast MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MulticastMac(pub Mac);

impl FromStr for MulticastMac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = || format!("expected a multicast MAC address, such as \"01:00:5e:00:17:aa\", found `{text}`");
        mac(text).filter(|mac| mac.is_group()).map(Self).ok_or_else(expected)
    }
}

impl fmt::Display for MulticastMac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

serde_as_text!(MulticastMac, "a multicast MAC address in quotes");

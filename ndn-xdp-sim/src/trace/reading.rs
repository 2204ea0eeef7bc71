//! What the user says of how a trace is to be read. Whatever is left open is found from the file.

use std::{fmt, str::FromStr, time::Duration};

use ndn_xdp_core::{
    policy::schema::{keywords, section},
    text::serde_as_text,
};

use super::Filter;

section! {
    Reading {
        format: Format = Format::Auto,
        name: Option<Column> = None,
        time: Option<Column> = None,
        face: Option<Column> = None,
        size: Option<Column> = None,
        attack: Option<Column> = None,
        operation: Option<Column> = None,
        time_unit: Option<TimeUnit> = None,
        filter: Vec<Filter> = Vec::new(),
        order: Order = Order::Auto,
    }
}

impl Reading {
    /// Whether the user has named any column, for a role or in a filter.
    pub(super) fn names_columns(&self) -> bool {
        !self.filter.is_empty() || self.chosen().iter().any(|(_, column)| column.is_some())
    }

    /// Each role, and the column that the user has chosen for it.
    pub(super) fn chosen(&self) -> [(&'static str, Option<&Column>); 6] {
        [
            ("name", self.name.as_ref()),
            ("time", self.time.as_ref()),
            ("face", self.face.as_ref()),
            ("size", self.size.as_ref()),
            ("attack", self.attack.as_ref()),
            ("operation", self.operation.as_ref()),
        ]
    }
}

keywords! {
    Format {
        Auto = "auto", Keys = "keys", Table = "csv", Twitter = "twitter", Json = "json", JsonLines = "jsonl",
        AccessLog = "access-log", Squid = "squid", Ndndump = "ndndump", NfdLog = "nfd-log", NdnsimLog = "ndnsim-log",
        Capture = "pcap", OracleGeneral = "oracleGeneral", BigEndianKeys = "u32be", LittleEndianKeys = "u32le",
    }
}

impl Format {
    pub fn description(self) -> &'static str {
        match self {
            Self::Auto => "a trace",
            Self::Keys => "one key a line",
            Self::Table => "a table",
            Self::Twitter => "a table in the layout of Twitter's cache traces",
            Self::Json => "JSON",
            Self::JsonLines => "JSON Lines",
            Self::AccessLog => "an access log of Apache or nginx",
            Self::Squid => "an access log of Squid",
            Self::Ndndump => "the output of ndndump",
            Self::NfdLog => "a log of NFD",
            Self::NdnsimLog => "a log of ndnSIM",
            Self::Capture => "a packet capture",
            Self::OracleGeneral => "libCacheSim's oracleGeneral",
            Self::BigEndianKeys => "big-endian keys of 32 bits",
            Self::LittleEndianKeys => "little-endian keys of 32 bits",
        }
    }

    /// Whether its rows are Interests, with NDN names and perhaps nonces.
    pub(super) fn is_ndn(self) -> bool {
        matches!(self, Self::Ndndump | Self::NfdLog | Self::NdnsimLog | Self::Capture)
    }
}

keywords! {
    /// `Auto` is `Time` where the trace fits in memory and can be read twice, and otherwise `File`.
    Order { Auto = "auto", Time = "time", File = "file", }
}

/// A title, a number from 1, several of those joined by `+`, or `none`.
#[derive(Clone, Debug, PartialEq)]
pub struct Column(pub(super) String);

impl Column {
    pub(super) fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.split(['+', ',']).map(str::trim).filter(|_| !self.0.eq_ignore_ascii_case("none"))
    }
}

impl FromStr for Column {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("expected a column's title, its number from 1, or none".into()),
            text => Ok(Self(text.into())),
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

serde_as_text!(Column, "a column's title or number");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeUnit(pub Duration);

impl FromStr for TimeUnit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unit = humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&format!("1{text}")));
        let unit = unit.ok().filter(|unit| !unit.is_zero() && *unit <= Duration::from_hours(24));
        unit.map(Self).ok_or_else(|| "expected a unit of time up to a day, such as s, ms, us, ns or 100ns".into())
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(out)
    }
}

serde_as_text!(TimeUnit, "a unit of time, such as \"ms\"");

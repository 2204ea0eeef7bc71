//! The policy's `[flooding]` section.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    str::FromStr,
};

use ndn_xdp_common::wire::envelope::Mac;

use super::{
    schema::{keywords, section},
    values,
    values::{Count, Period, Positive},
};
use crate::{name::Name, text::serde_as_text};

section! {
    FloodingSection {
        policy: FloodingKind = FloodingKind::Auto,
        pit_capacity: Count<1, { 1 << 30 }> = Count(100_000),
        excess: Excess = Excess::Drop,
        observe_only: bool = false,
        exempt_faces: Vec<FaceUri> = Vec::new(),
        exempt_prefixes: Vec<Name> = Vec::new(),
        new_faces: Count<4, 1_000_000> = Count(256),
        new_faces_per_second: Positive<1_000_000> = Positive(4.0),
        poseidon: PoseidonSection = PoseidonSection::default(),
    }
}

section! {
    PoseidonSection {
        ratio: Positive<1_000_000> = Positive(3.0),
        pit_share: Positive<1> = Positive(0.125),
        interval_ms: Count<20, 1000> = Count(60),
        alert_interval: Period = Period(std::time::Duration::from_millis(200)),
        #[serde(skip_serializing_if = "Option::is_none")]
        key_file: Option<PathBuf> = None,
    }
}

keywords! { FloodingKind { Auto = "auto", Off = "off", Poseidon = "poseidon", } }
keywords! { Excess { Drop = "drop", Nack = "nack", } }

/// A face as `status` and `nfdc` write it, or all the faces of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FaceUri {
    Interface(String),
    Ethernet(Mac),
    /// Port zero stands for any.
    Udp(SocketAddr),
}

impl FromStr for FaceUri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let bare = rest.trim_start_matches('[').trim_end_matches(']');
        let udp = || rest.parse().ok().or_else(|| Some((bare.parse::<IpAddr>().ok()?, 0).into())).map(Self::Udp);
        let face = match scheme.to_lowercase().as_str() {
            "dev" => (!rest.is_empty()).then(|| Self::Interface(rest.into())),
            "ether" => values::mac(bare).map(Self::Ethernet),
            "udp" | "udp4" | "udp6" => udp(),
            "" => udp().or_else(|| values::mac(bare).map(Self::Ethernet)),
            _ => None,
        };
        let examples = "\"ether://[02:00:00:00:00:01]\", \"udp4://192.0.2.1:6363\" or \"dev://eth0\"";
        face.ok_or_else(|| format!("expected a face such as {examples}, found `{text}`"))
    }
}

impl fmt::Display for FaceUri {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(name) => write!(out, "dev://{name}"),
            Self::Ethernet(mac) => write!(out, "ether://[{mac}]"),
            Self::Udp(address) => write!(out, "udp{}://{address}", if address.is_ipv4() { 4 } else { 6 }),
        }
    }
}

serde_as_text!(FaceUri, "a face in quotes, such as \"udp4://192.0.2.1:6363\"");

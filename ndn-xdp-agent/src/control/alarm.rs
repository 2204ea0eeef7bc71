//! One alarm, as `status` gives it. Scripts rely on its keys.

use ndn_xdp_core::{defence::poisoning::chain::LinkReport, name::Name};
use serde::{Deserialize, Serialize};

pub(super) const FACES_IN_MESSAGE: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Alarm {
    pub kind: String,
    pub message: String,
    /// The `remote` of each face that is to blame.
    pub faces: Vec<String>,
    pub prefixes: Vec<Name>,
    /// That of the latest failure, for a `trust_mismatch`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chain: Vec<LinkReport>,
}

pub(super) fn alarm(kind: &str, what: &str, faces: Vec<String>, prefixes: Vec<Name>) -> Alarm {
    let mut message = what.to_owned();
    if !faces.is_empty() {
        message += &format!(" from {}", faces[..faces.len().min(FACES_IN_MESSAGE)].join(", "));
    }
    if faces.len() > FACES_IN_MESSAGE {
        message += " and more";
    }
    if !prefixes.is_empty() {
        message += &format!(" under {}", prefixes.iter().map(Name::to_string).collect::<Vec<_>>().join(", "));
    }
    Alarm { kind: kind.into(), message, faces, prefixes, chain: Vec::new() }
}

//! The policy's `[flooding]` section.

use std::path::PathBuf;

use super::{
    FaceUri,
    schema::{keywords, section},
    values::{Count, Period, Positive},
};
use crate::name::Name;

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

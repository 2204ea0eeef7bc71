//! Counters by name, as the reports have them.

use std::collections::BTreeMap;

use serde::Serialize;

pub type Counts = BTreeMap<String, u64>;

/// A structure of counters, by the names of its fields.
pub fn as_counts(counts: impl Serialize) -> Counts {
    serde_json::to_value(counts).and_then(serde_json::from_value).unwrap_or_default()
}

//! Tables that traffic cannot make grow.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash},
};

use hashlink::LinkedHashMap;

/// Puts an entry last, and drops the first if the table then has more than `limit`.
pub fn insert<K: Eq + Hash, V, S: BuildHasher>(table: &mut LinkedHashMap<K, V, S>, limit: usize, key: K, value: V) {
    table.insert(key, value);
    if table.len() > limit {
        table.pop_front();
    }
}

/// Makes room in a table that has reached `limit`, by shedding its lowest counts until it is half
/// empty. A stream of new keys then cannot lock a frequent one out.
pub fn shed_rarest<K, V, S>(table: &mut HashMap<K, V, S>, limit: usize, count: impl Fn(&V) -> u64) {
    let mut floor = 1_u64;
    while table.len() >= limit >> u32::from(floor > 1) && !table.is_empty() {
        table.retain(|_, value| count(value) > floor);
        floor = floor.saturating_mul(2);
    }
}

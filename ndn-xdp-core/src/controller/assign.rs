//! Which monitor holds which name.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
};

pub(super) type Key = Box<[u8]>;

/// A name stays where it is while that monitor lives. The others go, best first, to whichever has
/// most room. `white_list` must fit.
pub fn assign(
    before: &[(Key, String)],
    white_list: Vec<Key>,
    monitors: &[&str],
    contents: usize,
) -> Vec<(Key, String)> {
    let before: HashMap<&Key, &str> = before.iter().map(|(name, monitor)| (name, monitor.as_str())).collect();
    let mut room: HashMap<&str, usize> = monitors.iter().map(|&monitor| (monitor, contents)).collect();
    let stays = |name: &Key| {
        let monitor = *before.get(name)?;
        *room.get_mut(monitor).filter(|room| **room > 0)? -= 1;
        Some(monitor)
    };
    let kept: Vec<Option<&str>> = white_list.iter().map(stays).collect();
    let mut roomiest: BinaryHeap<(usize, Reverse<&str>)> =
        room.into_iter().map(|(monitor, room)| (room, Reverse(monitor))).collect();
    let mut next_monitor = || {
        let mut monitor = roomiest.peek_mut()?;
        monitor.0 = monitor.0.checked_sub(1)?;
        Some(monitor.1.0)
    };
    white_list
        .into_iter()
        .zip(kept)
        .filter_map(|(name, kept)| Some((name, kept.or_else(&mut next_monitor)?.to_owned())))
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::{collection::btree_set, prelude::*, sample::subsequence};

    use super::*;

    proptest! {
        #[test]
        fn nothing_moves_that_could_stay(
            rounds in proptest::collection::vec((btree_set(0..30_u8, 0..20), subsequence(vec!["a", "b", "c", "d"], 0..=4)), 1..8),
        ) {
            let mut before = Vec::new();
            for (names, monitors) in rounds {
                let names: Vec<Key> = names.into_iter().take(3 * monitors.len()).map(|name| [name].into()).collect();
                let after = assign(&before, names.clone(), &monitors, 3);
                prop_assert_eq!(after.iter().map(|entry| entry.0.clone()).collect::<Vec<_>>(), names.clone());
                prop_assert!(after.iter().all(|entry| monitors.contains(&&*entry.1)));
                prop_assert!(monitors.iter().all(|monitor| after.iter().filter(|entry| entry.1 == *monitor).count() <= 3));
                let mut could_stay = before.iter().filter(|entry| names.contains(&entry.0) && monitors.contains(&&*entry.1));
                prop_assert!(could_stay.all(|entry| after.contains(entry)));
                before = after;
            }
        }
    }
}

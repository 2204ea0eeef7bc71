//! Dividing a holder's names into classes, so that a flood under one prefix takes nothing from the others.

use std::{cmp::Reverse, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::pit::{Class, Head, Limit};

use super::scan::Sample;
use crate::name;

/// Classes are chosen from at most this many samples.
const MAX_SAMPLES: usize = 4096;
/// The answers that a prefix needs, to be set apart from a heavy one above it.
const MIN_ANSWERS: u64 = 4;
const MAX_HEAVY: usize = Limit::CLASSES / 2;
/// An Interest that is likely to be answered counts for this part of one that is not.
const DISCOUNT: u64 = 8;

/// The samples under a prefix that are in no class below it.
#[derive(Clone, Copy)]
struct Branch {
    prefix: Head,
    pending: u64,
    answered: u64,
}

struct Search {
    /// A branch with this many pending samples gets a class.
    threshold: u64,
    heavy: Vec<Branch>,
    answered: Vec<Branch>,
}

impl Search {
    /// `samples` are sorted, and share their first `len` bytes. Gives what is left of them for the prefix above.
    fn visit(&mut self, samples: &[&Sample], len: usize) -> Branch {
        let mut branch = Branch { prefix: Head { len, ..samples[0].head }, pending: 0, answered: 0 };
        let mut answered_children = Vec::new();
        let mut rest = samples;
        while let Some(&first) = rest.first() {
            let prefix = child_prefix(first, len);
            let group = rest.split_off(..prefix.map_or(1, |prefix| count_under(rest, prefix))).unwrap_or_default();
            let child = match prefix {
                Some(prefix) if group.len() > 1 => self.visit(group, prefix.len()),
                _ => {
                    branch.pending += group.iter().map(|sample| sample.pending).sum::<u64>();
                    branch.answered += group.iter().filter(|sample| sample.pending == 0).count() as u64;
                    continue;
                }
            };
            branch.pending += child.pending;
            branch.answered += child.answered;
            answered_children.extend((child.answered >= MIN_ANSWERS).then_some(child));
        }
        if branch.pending < self.threshold && len != 0 {
            return branch;
        }
        self.answered.extend(answered_children);
        self.heavy.extend((len != 0).then_some(branch));
        Branch { pending: 0, answered: 0, ..branch }
    }
}

/// The name up to the end of the component that starts at `at`, if the sample has all of that.
fn child_prefix(sample: &Sample, at: usize) -> Option<&[u8]> {
    let head = sample.head.bytes();
    name::components(&head[at..]).next().map(|component| &head[..at + component.value.end()])
}

/// How many of the sorted `samples` start with `prefix`, as the first does. Under a flood most names are alone in that,
/// so the search starts narrow.
fn count_under(samples: &[&Sample], prefix: &[u8]) -> usize {
    let is_under = |sample: &&Sample| sample.head.bytes().starts_with(prefix);
    let mut beyond = 1;
    while samples.get(beyond).is_some_and(is_under) {
        beyond *= 2;
    }
    let known = beyond / 2 + 1;
    known + samples[known..beyond.min(samples.len())].partition_point(is_under)
}

/// Orders names as their bytes do, with no call to compare them.
fn sort_key(head: &Head) -> ([u128; 2], usize) {
    let mut padded = [[0; Head::BYTES / 2]; 2];
    let bytes = head.bytes();
    padded.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
    (padded.map(u128::from_be_bytes), bytes.len())
}

/// The deepest prefixes that each hold `heavy` Interests, and those beside them that are answered.
fn prefixes(samples: &[Sample], heavy: u64) -> Vec<Head> {
    let step = samples.len() / MAX_SAMPLES + 1;
    let mut sorted: Vec<&Sample> = samples.iter().step_by(step).collect();
    sorted.sort_by_cached_key(|sample| sort_key(&sample.head));
    let mut search = Search { threshold: heavy.div_ceil(step as u64).max(2), heavy: Vec::new(), answered: Vec::new() };
    if !sorted.is_empty() {
        search.visit(&sorted, 0);
    }
    search.heavy.sort_by_key(|branch| Reverse(branch.pending));
    search.answered.sort_by_key(|branch| Reverse(branch.answered));
    let chosen = search.heavy.iter().take(MAX_HEAVY).chain(&search.answered).take(Limit::CLASSES - 1);
    let mut prefixes: Vec<Head> = chosen.map(|branch| branch.prefix).collect();
    prefixes.sort_by_key(|prefix| Reverse(prefix.len));
    prefixes
}

/// A pending Interest is waste once it has waited twice as long as the slowest answer in its class, or if there is none.
pub fn classify(samples: &[Sample], heavy: u64) -> Limit {
    let mut limit = Limit::zeroed();
    for (class, prefix) in limit.classes.iter_mut().zip(prefixes(samples, heavy)) {
        *class = Class::under(&prefix);
    }
    let places: Vec<usize> = samples.iter().map(|sample| limit.class_of(&sample.head)).collect();
    let mut patience = [Duration::ZERO; Limit::CLASSES];
    for (sample, &place) in samples.iter().zip(&places).filter(|(sample, _)| sample.pending == 0) {
        patience[place] = patience[place].max(2 * sample.waited);
    }
    for (sample, &place) in samples.iter().zip(&places) {
        limit.classes[place].cost += sample.pending * if sample.waited < patience[place] { 1 } else { DISCOUNT };
    }
    for class in &mut limit.classes {
        class.cost /= DISCOUNT;
    }
    limit
}

#[cfg(test)]
mod tests {
    use ndn_xdp_common::wire::Span;

    use super::*;
    use crate::name::Name;

    fn head(uri: &str) -> Head {
        let name = uri.parse::<Name>().unwrap();
        let mut head = Head::zeroed();
        head.read(name.as_bytes(), Span { at: 0, len: name.as_bytes().len() });
        head
    }

    fn costs<const N: usize>(groups: &[(&str, u64, u64, u64)], uris: [&str; N]) -> [u64; N] {
        let mut samples = Vec::new();
        for &(prefix, count, pending, millis) in groups {
            let waited = Duration::from_millis(millis);
            samples.extend((0..count).map(|number| Sample {
                head: head(&format!("{prefix}{number}")),
                waited,
                pending,
            }));
        }
        let limit = classify(&samples, 30);
        uris.map(|uri| limit.classes[limit.class_of(&head(uri))].cost)
    }

    #[test]
    fn blame_goes_no_wider_than_it_must() {
        let groups = [("/net/down/", 700, 1, 900), ("/net/used/", 50, 0, 10)];
        assert_eq!(costs(&groups, ["/net/down/x", "/net/used/x", "/net/fresh/x"]), [700, 0, 0]);
    }

    #[test]
    fn an_answered_prefix_is_set_apart_from_a_flood_of_random_names() {
        assert_eq!(costs(&[("/", 700, 1, 900), ("/video/", 50, 0, 10)], ["/x", "/video/x"]), [700, 0]);
    }

    #[test]
    fn waiting_for_a_slow_producer_is_little_waste() {
        let groups = [("/slow/", 640, 1, 1500), ("/slow/", 50, 0, 2000), ("/void/", 640, 1, 1500)];
        assert_eq!(costs(&groups, ["/slow/x", "/void/x"]), [80, 640]);
    }
}

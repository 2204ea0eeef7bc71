//! Telling the prefixes whose Interests go unanswered from those that are answered.

use std::{cmp::Reverse, time::Duration};

use ndn_xdp_common::flood::Restraint;

use super::census::{Fate, Sample};
use crate::name::{self, Name};

/// A prefix needs this many samples for a verdict, of which at most one in `PURITY` disagrees.
const SUPPORT: usize = 4;
const PURITY: usize = 20;
/// Verdicts rest on at most this many samples of each kind.
const MAX_SAMPLES: usize = 4096;
const MOST_OF_A_KIND: usize = Restraint::RULES / 2;

#[derive(Default)]
pub struct Prefixes {
    /// These are matched first, and may lie under an answered one.
    pub failing: Vec<Name>,
    pub answered: Vec<Name>,
}

struct Finding<'a> {
    prefix: &'a [u8],
    is_answered: bool,
    support: usize,
}

impl Prefixes {
    /// An Interest has failed once it has waited for `patience`. A prefix that was failing `before`
    /// stays so until it is answered, as its limit leaves little to judge it by.
    pub fn find(samples: &[Sample], patience: Duration, before: &[Name]) -> Self {
        let settled = samples.iter().filter(|sample| sample.fate != Fate::Waiting || sample.waited >= patience);
        let (answered, failed): (Vec<&Sample>, Vec<&Sample>) = settled.partition(|sample| sample.fate == Fate::Prompt);
        let step = answered.len().max(failed.len()) / MAX_SAMPLES + 1;
        let mut settled: Vec<&Sample> = answered.iter().chain(&failed).step_by(step).copied().collect();
        settled.sort_unstable_by_key(|sample| sample.head());
        let mut findings = Vec::new();
        divide(&settled, 0, &mut findings);
        findings.sort_by_key(|finding| Reverse(finding.support));
        let best = |is_answered| {
            let found = findings.iter().filter(move |finding| finding.is_answered == is_answered);
            found.map(|finding| Name::from_components(finding.prefix)).take(MOST_OF_A_KIND).collect::<Vec<_>>()
        };
        let mut failing = best(false);
        for prefix in before.iter().filter(|prefix| !answered.iter().any(|sample| prefix.is_prefix_of(sample.head()))) {
            if failing.len() < MOST_OF_A_KIND && !failing.iter().any(|other| other.is_prefix_of(prefix.as_bytes())) {
                failing.push(prefix.clone());
            }
        }
        Self { failing, answered: best(true) }
    }
}

/// Where the component that starts at `at` ends, if the sample has all of it.
fn component_end(sample: &Sample, at: usize) -> Option<usize> {
    name::components(&sample.head()[at..]).next().map(|component| at + component.value.end())
}

/// `samples` are sorted, and share their first `at` bytes.
fn divide<'a>(samples: &[&'a Sample], at: usize, findings: &mut Vec<Finding<'a>>) {
    let child = |sample: &'a Sample| component_end(sample, at).map(|end| &sample.head()[..end]);
    for group in samples.chunk_by(|a, b| child(a) == child(b)).filter(|group| group.len() >= SUPPORT) {
        let Some(prefix) = child(group[0]) else { continue };
        let answered = group.iter().filter(|sample| sample.fate == Fate::Prompt).count();
        let (before, failed) = (findings.len(), group.len() - answered);
        if failed != 0 {
            divide(group, prefix.len(), findings);
        }
        let blamed = || findings[before..].iter().filter(|it| !it.is_answered);
        let unexplained = failed - blamed().map(|it| it.support).sum::<usize>().min(failed);
        if answered * PURITY <= failed && findings[before..].iter().all(|it| !it.is_answered) {
            // Blame goes no wider than it must: the neighbours of a dead producer may be alive.
            if blamed().count() > MOST_OF_A_KIND || unexplained * 10 > failed {
                findings.truncate(before);
                findings.push(Finding { prefix, is_answered: false, support: failed });
            }
        } else if unexplained * PURITY <= answered && blamed().count() <= MOST_OF_A_KIND {
            // Failing prefixes are matched first, so this stands for all its other children.
            let blamed: Vec<Finding<'_>> = findings.drain(before..).filter(|it| !it.is_answered).collect();
            findings.extend(blamed.into_iter().chain([Finding { prefix, is_answered: true, support: answered }]));
        }
    }
}

//! The reference faces, and the overlap that is usual among them.

use super::overlap::{MAX_REFERENCES, Overlap, each_reference};

pub const QUORUM: u32 = 3;
/// A reference face is dropped after this many epochs of silence.
const MAX_ABSENCE: usize = 8;

/// A reference face's overlap with the others.
#[derive(Clone, Copy)]
pub struct Shares {
    pub of_all_requests: f32,
    /// Leaves out repeated requests, so that a flash crowd does not raise it.
    pub of_first_requests: f32,
}

/// Each reference face is one bit, so a set of them is one word.
pub struct ReferenceFaces {
    pub taken: u64,
    /// Those that have been judged, and are no outliers.
    pub trusted: u64,
    /// Those heard in each of the last epochs, the running one first.
    heard: [u64; MAX_ABSENCE],
    /// Those from before any outlier was added. Whoever they vouch for stays trusted, so forged
    /// faces that gain a majority still cannot have the honest ones ignored.
    elders: u64,
    shares: [Option<Shares>; MAX_REFERENCES],
    /// The median of `of_first_requests`, or zero without a quorum.
    pub usual: f32,
}

impl ReferenceFaces {
    pub fn new() -> Self {
        Self { taken: 0, trusted: 0, heard: [0; MAX_ABSENCE], elders: 0, shares: [None; MAX_REFERENCES], usual: 0.0 }
    }

    /// Gives a free bit, or none.
    pub fn take(&mut self, is_outlier: bool) -> u64 {
        if is_outlier && self.elders == 0 {
            self.elders = self.taken;
        }
        let reference = (1 << self.taken.trailing_ones()) & !(u64::MAX << MAX_REFERENCES);
        self.taken |= reference;
        self.hear(reference);
        reference
    }

    pub fn set_trust(&mut self, reference: u64, is_trusted: bool) {
        self.trusted = self.trusted & !reference | if is_trusted { reference } else { 0 };
    }

    pub fn hear(&mut self, reference: u64) {
        self.heard[0] |= reference;
    }

    /// The reference faces whose requests names still remember. The others share nothing with anybody.
    pub fn awake(&self) -> u64 {
        (self.heard[0] | self.heard[1]) & self.taken
    }

    /// Gives the reference faces that have been lost to silence.
    pub fn end_epoch(&mut self) -> u64 {
        let absent = self.heard.iter().fold(self.taken, |absent, heard| absent & !heard);
        self.heard.rotate_right(1);
        self.heard[0] = 0;
        self.vacate(absent);
        absent
    }

    pub fn vacate(&mut self, references: u64) {
        self.taken &= !references;
        self.trusted &= !references;
        self.elders = Some(self.elders & !references).filter(|elders| elders.count_ones() >= QUORUM).unwrap_or(0);
        each_reference(references).for_each(|reference| self.shares[reference] = None);
        self.usual = self.median(|shares| shares.of_first_requests);
    }

    /// The overlap of the face in `own` with the other reference faces.
    pub fn share(&self, overlap: &Overlap, own: u64) -> Option<f32> {
        let others = self.awake() & !own;
        Some(overlap.share(others)?.max(overlap.share(others & self.elders).unwrap_or(0.0)))
    }

    pub fn record(&mut self, reference: u64, shares: Shares) {
        self.shares[reference.trailing_zeros() as usize] = Some(shares);
        self.usual = self.median(|shares| shares.of_first_requests);
    }

    /// Among all reference faces or among the elders, whichever is lower.
    pub fn median(&self, which: impl Fn(Shares) -> f32) -> f32 {
        let among = |references: u64| {
            let (known, mut shares) =
                (each_reference(references).filter_map(|reference| self.shares[reference]), [0.0; MAX_REFERENCES]);
            let count = shares.iter_mut().zip(known).map(|(to, from)| *to = which(from)).count();
            (count >= QUORUM as usize)
                .then(|| *shares[..count].select_nth_unstable_by((count - 1) / 2, f32::total_cmp).1)
        };
        among(self.awake()).map_or(0.0, |all| among(self.awake() & self.elders).map_or(all, |elders| elders.min(all)))
    }
}

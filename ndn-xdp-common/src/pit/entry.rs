//! A shadow of the forwarder's PIT, with an entry for each name and face.

use bytemuck::{Pod, Zeroable};

use super::{claim::Claim, head::Head};
use crate::{barrier::opaque_index, time::Time};

/// Among an entry's variants, marks one that was retransmitted.
const RENEWED: u8 = 1 << 4;

/// Once it is answered or has expired, it stays for the agent to learn from until its place is needed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PitEntry {
    pub key: u64,
    /// When its Interest last came.
    pub born: Time,
    /// When it expires, or was answered.
    pub ends: Time,
    /// Its place in the table of accounts.
    pub account: u16,
    pub size: u16,
    pub name_len: u8,
    /// None once it is answered.
    pub(crate) variants: u8,
    pub(crate) spare: u8,
    pub has_data: u8,
    pub name: [u64; Head::BYTES / 8],
}

impl PitEntry {
    /// The PIT entries that it stands for, unless it has expired.
    #[inline(always)]
    pub fn weight(&self) -> u64 {
        // A table of the number of bits in each of 0 to 15.
        0x4332_3221_3221_2110 >> (4 * (self.variants & 15)) & 15
    }

    /// The same for all faces' entries that the forwarder aggregates with this one.
    pub fn aggregate(&self) -> u64 {
        self.key >> 32 << 4 | u64::from(self.variants & 15)
    }

    #[inline(always)]
    pub fn head(&self) -> Head {
        Head { words: self.name, len: self.name_len.into() }
    }

    #[inline(always)]
    pub fn is_pending(&self, now: Time) -> bool {
        self.variants != 0 && now < self.ends
    }

    /// Gives the PIT entries that the answer ends.
    #[inline(always)]
    pub(super) fn answer(&mut self, is_data: bool, now: Time) -> u64 {
        // A Nack may be for the duplicate or for one variant alone, and leave the rest in the PIT.
        if !is_data && (self.variants & RENEWED != 0 || self.weight() > 1) {
            return 0;
        }
        let weight = self.weight();
        self.variants = 0;
        self.ends = now;
        self.has_data = is_data.into();
        weight
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct PitEntrySet(pub [PitEntry; PitEntrySet::WAYS]);

impl PitEntrySet {
    pub const WAYS: usize = 4;

    #[inline(always)]
    pub(super) fn find(&mut self, key: u64, now: Time) -> Option<&mut PitEntry> {
        let way = self.0.iter().position(|entry| entry.key == key && entry.is_pending(now))?;
        Some(&mut self.0[opaque_index(way) % Self::WAYS])
    }

    /// The entry that ended first, or else the oldest. An answered one has ended, like one that has expired.
    #[inline(always)]
    pub fn vacancy(&self, now: Time) -> usize {
        let rank = |entry: &PitEntry| if entry.ends <= now { entry.ends.0 >> 3 } else { 1 << 61 | entry.born.0 >> 3 };
        let way = self.0.iter().zip(0..).map(|(entry, way)| rank(entry) << 2 | way).fold(u64::MAX, u64::min);
        opaque_index(way as usize) % Self::WAYS
    }

    #[inline(always)]
    pub(super) fn renew(&mut self, claim: &Claim, now: Time) -> bool {
        let Some(entry) = self.find(claim.key, now) else { return false };
        let is_same = u64::from(entry.variants) & claim.variant != 0 && claim.is_nameless == 0;
        if is_same {
            entry.ends = entry.ends.max(claim.expires);
            entry.born = now;
            entry.variants |= RENEWED;
        }
        is_same
    }

    #[inline(always)]
    pub(super) fn add(&mut self, claim: &Claim, account: usize, now: Time) {
        if let Some(entry) = self.find(claim.key, now) {
            entry.ends = entry.ends.max(claim.expires);
            entry.born = now;
            entry.variants |= claim.variant as u8;
            return;
        }
        self.0[self.vacancy(now)] = PitEntry {
            key: claim.key,
            born: now,
            ends: claim.expires,
            account: account as u16,
            size: claim.size as u16,
            name_len: claim.head.len.min(255) as u8,
            variants: claim.variant as u8,
            spare: 0,
            has_data: 0,
            name: claim.head.words,
        };
    }
}

//! The part of admission that the kernel decides, so that refused Data never reaches the agent.

use bytemuck::{Pod, Zeroable};

use crate::{
    hash::{NameHash, scramble},
    layout::Time,
};

/// Which Data goes to the agent, besides white-listed names and new copies of stored ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Gate(u64);

impl Gate {
    pub const OPEN: Self = Self(0);
    pub const SHIELD: Self = Self(1);
    pub const SHIELD_WHEN_FULL: Self = Self(2);
    pub const CLOSED: Self = Self(3);

    #[inline(always)]
    pub fn has_shield(self) -> bool {
        self == Self::SHIELD || self == Self::SHIELD_WHEN_FULL
    }
}

/// Which arriving Data is tagged NoCache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Tagging(u64);

impl Tagging {
    pub const NONE: Self = Self(0);
    pub const SUSPECT: Self = Self(1);
    pub const REFUSED: Self = Self(2);
}

/// CacheShield's record of a name that is not stored.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ShieldCount {
    pub requests: u64,
    pub last: Time,
}

impl ShieldCount {
    /// The record after one more request. It starts again if replacement has overtaken it.
    #[inline(always)]
    pub fn next(self, now: Time, horizon: Time) -> Self {
        Self { requests: if self.last < horizon { 1 } else { self.requests + 1 }, last: now }
    }
}

/// CacheShield's logistic function, inverted so that it needs no floating point: entry `i` is the
/// first request at which the chance of admission reaches `(i + 0.5) / STEPS`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct ShieldCurve(pub [u16; ShieldCurve::STEPS]);

impl ShieldCurve {
    pub const STEPS: usize = 1024;

    /// The draw comes from the keyed hash. An attacker cannot predict it, and ingress can tell
    /// what egress is about to decide.
    #[inline(always)]
    pub fn admits(&self, name: NameHash, count: ShieldCount) -> bool {
        let draw = scramble(name.0.wrapping_add(count.requests)) as usize % Self::STEPS;
        count.requests >= self.0[draw].into()
    }
}

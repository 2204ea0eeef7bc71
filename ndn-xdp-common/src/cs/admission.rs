//! The part of admission that the kernel decides, so that refused Data never reaches the agent.

use bytemuck::{Pod, Zeroable};

use crate::{
    events::Event,
    hash::{NameHash, scramble},
    reason::{Reason, require},
    time::Time,
};

/// What admission looks up: the kernel's maps, or their stand-ins in the simulator.
pub trait Lists {
    /// Whether the name is white-listed or stored.
    fn is_welcome(&self, name: &NameHash) -> bool;
    fn suspicion(&self, name: &NameHash) -> Option<Chance>;
    fn has_room(&self) -> bool;
    /// CacheShield's record of the name, and when the latest victim was last used.
    fn shield_count(&self, name: &NameHash) -> (ShieldCount, Time);
}

/// What is to become of CacheShield's record of a name.
pub enum ShieldUpdate {
    Keep,
    Set(ShieldCount),
    Remove,
}

/// Which Data goes to the agent, besides white-listed names and new copies of stored ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Gate(u64);

impl Gate {
    pub const OPEN: Self = Self(0);
    pub const SHIELD: Self = Self(1);
    /// All but the suspects, who each have a chance.
    pub const SCREEN: Self = Self(2);
    pub const SCREEN_WHEN_FULL: Self = Self(3);
    pub const CLOSED: Self = Self(4);

    /// Decides on Data, and gives the flags of its event.
    #[inline(always)]
    pub fn decide(
        self,
        name: &NameHash,
        now: Time,
        curve: &ShieldCurve,
        lists: &impl Lists,
    ) -> (Result<u32, Reason>, ShieldUpdate) {
        if self == Self::OPEN || lists.is_welcome(name) {
            return (Ok(Event::ADMITTED), ShieldUpdate::Keep);
        }
        if self == Self::SHIELD {
            let (before, horizon) = lists.shield_count(name);
            let after = before.next(now, horizon);
            return match curve.admits(*name, after) {
                true => (Ok(Event::ADMITTED), ShieldUpdate::Remove),
                false => (Err(Reason::Refused), ShieldUpdate::Set(after)),
            };
        }
        let flags = if self != Self::CLOSED && lists.suspicion(name).is_none_or(|chance| chance.wins(*name, now)) {
            Ok(Event::ADMITTED)
        } else {
            require(self == Self::SCREEN_WHEN_FULL && lists.has_room(), Reason::Refused)
                .map(|()| Event::ADMITTED | Event::IF_ROOM)
        };
        (flags, ShieldUpdate::Keep)
    }

    /// Whether the name is a suspect that has no chance of admission.
    #[inline(always)]
    pub fn refuses_for_sure(self, name: &NameHash, lists: &impl Lists) -> bool {
        (self == Self::SCREEN || self == Self::SCREEN_WHEN_FULL && !lists.has_room())
            && lists.suspicion(name) == Some(Chance::NONE)
            && !lists.is_welcome(name)
    }
}

/// A suspect's chance of admission, in 256ths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Chance(pub u8);

impl Chance {
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn wins(self, name: NameHash, now: Time) -> bool {
        (scramble(name.0 ^ now.0) as u8) < self.0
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

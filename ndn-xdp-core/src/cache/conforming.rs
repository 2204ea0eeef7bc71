//! Bringing the store in line with a new policy, in steps so short that the agent can take Data between them.

use std::ops::Range;

use ndn_xdp_common::time::Time;

use super::Cache;
use crate::{
    quotas::Quotas,
    store::{Limits, SlotId, Storage},
};

/// The entries that one step handles.
const STEP: u32 = 256;

/// A number is the next slot to visit.
#[derive(Clone, Copy)]
enum Stage {
    Erasing(u32),
    Reordering(u32),
    Shrinking,
    Recounting(u32),
    Capping,
}

pub struct Conforming {
    limits: Limits,
    stage: Stage,
}

impl Conforming {
    pub fn to(limits: Limits) -> Self {
        Self { limits, stage: Stage::Erasing(0) }
    }

    /// True once the store conforms.
    pub fn step<S: Storage>(&mut self, cache: &mut Cache<S>, now: Time) -> bool {
        let end = cache.store.slot_count();
        let slots = |first: u32| -> Range<u32> { first..first + STEP };
        self.stage = match self.stage {
            Stage::Erasing(first) if first < end && !cache.policy.admission.never.is_empty() => {
                cache.store.erase_in(slots(first), |_, name| cache.policy.is_never(name));
                Stage::Erasing(first + STEP)
            }
            Stage::Erasing(_) if cache.store.set_replacement(cache.policy.replacement()) => Stage::Reordering(0),
            Stage::Reordering(first) if first < end => {
                slots(first).for_each(|slot| cache.store.requeue(SlotId(slot)));
                Stage::Reordering(first + STEP)
            }
            Stage::Erasing(_) | Stage::Reordering(_) => Stage::Shrinking,
            Stage::Shrinking if !cache.store.approach_limits(self.limits, STEP as usize, now) => {
                cache.forget_removed();
                Stage::Shrinking
            }
            Stage::Shrinking if cache.is_counted => return true,
            Stage::Shrinking => {
                cache.forget_removed();
                cache.quotas = Quotas::new(&cache.policy.admission.quotas, self.limits.capacity);
                cache.is_counted = true;
                Stage::Recounting(0)
            }
            Stage::Recounting(first) if first < end => {
                slots(first).for_each(|slot| cache.count_again(SlotId(slot)));
                Stage::Recounting(first + STEP)
            }
            Stage::Recounting(_) | Stage::Capping if (0..STEP).all(|_| cache.evict_one_over_cap()) => Stage::Capping,
            Stage::Recounting(_) | Stage::Capping => return true,
        };
        false
    }
}

impl<S: Storage> Cache<S> {
    /// Brings the store in line with the policy at once, and counts entries that were put there without an offer.
    pub fn conform(&mut self, limits: Limits, now: Time) {
        self.is_counted = false;
        let mut conforming = Conforming::to(limits);
        while !conforming.step(self, now) {}
    }
}

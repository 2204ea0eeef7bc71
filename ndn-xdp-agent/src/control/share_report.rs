//! How the store is divided, for `status` and `explain`. Scripts rely on these keys.

use ndn_xdp_core::{defence::pollution::Share, name::Name, quotas::QuotaId};
use serde::{Deserialize, Serialize};

use crate::kernel::KernelCache;

#[derive(Serialize, Deserialize)]
pub struct ShareReport {
    /// Whether these figures are those of all the newcomers on its interface together.
    pub newcomers: bool,
    pub weight: f32,
    /// These two are parts of the store, from 0 to 1.
    pub share: f32,
    pub held: f32,
    pub entries: u32,
    pub discounted: bool,
    /// What its requests count for, from 0 to 1.
    pub counts_for: f32,
}

impl From<Share> for ShareReport {
    fn from(Share { face, weight, share, held, entries, discount, .. }: Share) -> Self {
        Self {
            newcomers: face.is_none(),
            weight,
            share,
            held,
            entries,
            discounted: discount < 1.0,
            counts_for: discount,
        }
    }
}

/// Each figure is a part of the store, from 0 to 1.
#[derive(Serialize, Deserialize)]
pub struct QuotaReport {
    pub prefix: Name,
    pub reserve: f64,
    pub cap: f64,
    pub held: f64,
}

pub fn quota_report(cache: &KernelCache, id: QuotaId) -> QuotaReport {
    let quota = cache.quotas.get(id);
    let part = |slots: f64| (slots / cache.store.limits().capacity as f64).min(1.0);
    QuotaReport {
        prefix: quota.prefix.clone(),
        reserve: part(quota.reserve),
        cap: part(quota.cap),
        held: part(quota.held),
    }
}

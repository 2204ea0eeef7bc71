//! One reading of the table of pending Interests.

use std::{collections::BTreeMap, time::Duration};

use ndn_xdp_common::{
    pit::{Account, AccountSet, Head, Holding, Meters, PitEntry},
    time::Time,
};
use rustc_hash::FxHashSet;

use super::{FloodTables, Holder};

/// How often [`FloodLimiter::tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(20);

/// An answer speaks for its prefix for this long.
const GOODWILL: Duration = Duration::from_secs(3);
/// An account that holds nothing and has been silent this long is left out.
const DORMANT: Duration = Duration::from_mins(1);
/// A large Interest takes the room of one for each this many bytes.
const BYTES_OF_AN_ENTRY: u64 = 512;
/// The kernel's count only foretells how much a reading will find, so no more room than this is taken on its word.
const MAX_RESERVED: u64 = 1 << 17;
/// More ticks than lie between two readings of a busy table.
const TICKS_FORESEEN: usize = 8;

/// An Interest that is pending, or has lately had Data.
#[derive(Clone, Copy)]
pub struct Sample {
    pub head: Head,
    /// Since it came, or until it was answered.
    pub waited: Duration,
    /// The PIT entries that it stands for, which are none once it is answered.
    pub pending: u64,
}

#[derive(Clone)]
pub struct HolderScan {
    /// As it was before the table was read.
    pub holding: Holding,
    pub account: Option<Account>,
    pub drops: u64,
    pub pending: u64,
    pub bytes: u64,
    /// Only of a holder that is watched.
    pub samples: Option<Vec<Sample>>,
}

impl HolderScan {
    /// Its room in the PIT, in entries.
    pub fn space(&self) -> u64 {
        self.pending.max(self.bytes / BYTES_OF_AN_ENTRY)
    }

    /// Whether it is an account that counts among the newcomers of its interface.
    pub fn is_newcomer(&self) -> bool {
        self.account.is_some_and(|account| account.is_established == 0) && self.samples.is_none()
    }

    fn add(&mut self, entry: &PitEntry, now: Time) {
        let pending = entry.weight();
        self.pending += pending;
        self.bytes += pending * u64::from(entry.size);
        if let Some(samples) = &mut self.samples {
            samples.push(Sample { head: entry.head(), waited: now.min(entry.ends).since(entry.born), pending });
        }
    }
}

#[derive(Default)]
pub struct PitScan {
    pub at: Time,
    pub holders: BTreeMap<Holder, HolderScan>,
    /// The pending Interests that share their PIT entry with an earlier one of another face.
    pub aggregated: u64,
    /// How many of those pending expire in each of the next ticks.
    expiring: [u64; TICKS_FORESEEN],
    /// Whether any entry has lately ended without an answer.
    has_seen_expiry: bool,
}

impl PitScan {
    /// Counts, and expires all that the kernel takes for pending and is not.
    pub fn take(
        flood_tables: &mut impl FloodTables,
        now: Time,
        is_forced: bool,
        is_watched: impl Fn(&HolderScan) -> bool,
    ) -> Self {
        let scan = Self::count(flood_tables, now, is_forced, is_watched);
        for (&holder, scanned) in &scan.holders {
            // Admissions from after the reading and answers from before it: a race can only undercount.
            let admitted = flood_tables.holding(holder).admitted;
            let expired = admitted.wrapping_sub(scanned.holding.answered).wrapping_sub(scanned.pending);
            // If nothing has expired, what the reading lacks has arrived during it, and must go on counting.
            let arrived = admitted.wrapping_sub(scanned.holding.admitted);
            if scan.has_seen_expiry || expired.wrapping_sub(scanned.holding.expired) > arrived {
                flood_tables.expire(holder, expired);
            }
        }
        scan
    }

    /// Unless it `is_forced`, it trusts the kernel where that counts nothing pending.
    pub fn count(
        flood_tables: &impl FloodTables,
        now: Time,
        is_forced: bool,
        is_watched: impl Fn(&HolderScan) -> bool,
    ) -> Self {
        let scanned = |holder, holding, account, drops| {
            let scanned = HolderScan { holding, account, drops, pending: 0, bytes: 0, samples: None };
            (holder, HolderScan { samples: (holder != Holder::All && is_watched(&scanned)).then(Vec::new), ..scanned })
        };
        let mut holders = vec![scanned(Holder::All, flood_tables.holding(Holder::All), None, 0)];
        // Where each account is in the list, and each interface's. Zero is none.
        let mut of_account = vec![0_u32; AccountSet::COUNT as usize * AccountSet::WAYS];
        let mut of_iface = [0; Meters::IFACES];
        for (place, account) in flood_tables.accounts() {
            let Holding { limit_index, .. } = account.holding;
            if now.since(account.last_active) < DORMANT || account.holding.pending() != 0 || limit_index != 0 {
                of_account[place] = holders.len() as u32;
                holders.push(scanned(Holder::Neighbour(place), account.holding, Some(account), account.drops));
            }
        }
        for (place, iface) in flood_tables.newcomers() {
            of_iface[place] = holders.len();
            holders.push(scanned(Holder::Newcomers(place), iface.holding, None, iface.drops));
        }
        let mut expiring = [0; TICKS_FORESEEN];
        let mut aggregated = 0;
        let mut seen = FxHashSet::default();
        seen.reserve(holders[0].1.holding.pending().min(MAX_RESERVED) as usize);
        let mut has_seen_expiry = false;
        // The total alone would not do, as each CPU adds to it only now and then.
        let has_pending = holders.iter().any(|(_, scanned)| scanned.holding.pending() != 0);
        let count_entry = |entry: &PitEntry| {
            let place = of_account[usize::from(entry.account)] as usize;
            let account = holders[place].1.account.as_ref();
            // An older entry is of a neighbour that has lost this place.
            let owner = account.filter(|account| entry.born >= account.opened);
            let is_pending = entry.is_pending(now) && Account::is_trusted(entry.born, owner, now);
            has_seen_expiry |= !is_pending && entry.weight() != 0;
            if !is_pending && entry.has_data == 0 || owner.is_some_and(|owner| owner.is_unseen != 0) {
                return;
            }
            let iface = account.map_or(0, |account| of_iface[Meters::iface_of(account.key.ifindex)]);
            let own = if owner.is_some() { place } else { 0 };
            let shared = if own == 0 || holders[own].1.is_newcomer() { iface } else { 0 };
            for place in [own, shared].into_iter().filter(|&place| place != 0).chain([0]) {
                holders[place].1.add(entry, now);
            }
            if is_pending && !seen.insert(entry.aggregate()) {
                aggregated += entry.weight();
            } else if let Some(count) = expiring.get_mut(ticks_between(now, entry.ends)) {
                *count += entry.weight();
            }
        };
        if is_forced || has_pending {
            flood_tables.visit_entries(Time(now.0.saturating_sub(GOODWILL.as_nanos() as u64)), count_entry);
        }
        Self { at: now, holders: holders.into_iter().collect(), aggregated, expiring, has_seen_expiry }
    }

    /// How many of those that were pending will have expired by the tick after `now`.
    pub fn expired_by_next_tick(&self, now: Time) -> u64 {
        self.expiring.iter().take(ticks_between(self.at, now).saturating_add(1)).sum()
    }
}

fn ticks_between(earlier: Time, later: Time) -> usize {
    (later.0.saturating_sub(earlier.0) / TICK.as_nanos() as u64) as usize
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use bytemuck::Zeroable;
    use ndn_xdp_common::pit::{Limit, Newcomers};

    use super::*;

    /// Five Interests arrive while it is read, in places that the reading has passed.
    struct RacingTables(Cell<Holding>);

    impl FloodTables for RacingTables {
        fn newcomers(&self) -> Vec<(usize, Newcomers)> {
            Vec::new()
        }

        fn accounts(&self) -> Vec<(usize, Account)> {
            Vec::new()
        }

        fn holding(&self, _: Holder) -> Holding {
            self.0.get()
        }

        fn visit_entries(&self, _: Time, _: impl FnMut(&PitEntry)) {
            self.0.update(|holding| Holding { admitted: holding.admitted + 5, ..holding });
        }

        fn expire(&mut self, _: Holder, expired: u64) {
            self.0.get_mut().expired = expired;
        }

        fn set_limit(&mut self, _: Holder, _: usize, _: &Limit) {}

        fn correction(&self) -> i64 {
            0
        }

        fn set_correction(&mut self, _: i64, _: u64) {}

        fn set_lease(&mut self, _: Time) {}
    }

    #[test]
    fn what_arrives_during_a_scan_stays_counted_until_a_later_one_misses_it() {
        let mut tables = RacingTables(Cell::new(Holding::zeroed()));
        let pending = [(); 2].map(|()| {
            PitScan::take(&mut tables, Time(0), true, |_| false);
            tables.0.get().pending()
        });
        assert_eq!(pending, [5, 0]);
    }
}

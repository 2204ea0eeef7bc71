//! Defences against Interest flooding. The kernel keeps the shadow PIT and enforces the limits. This scans it for what has
//! expired, corrects the count, and tells a large holder's names apart.

pub mod alert;
mod auto;
mod classes;
mod correction;
mod poseidon;
mod scan;
mod strategy;
mod tables;

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::{
    pit::{Account, AccountSet, FacePrice, FloodSettings, Limit, Newcomers, SenderSet},
    time::Time,
};

use self::{
    correction::Correction,
    scan::PitScan,
    strategy::{LimitDecision, Strategy},
};
pub use self::{
    correction::Reading,
    scan::TICK,
    tables::{FloodTables, Holder},
};
use crate::{
    name::Name,
    policy::{Excess, FloodingKind, FloodingSection, Policy},
};

/// Every limit expires this long after the last tick.
const LEASE: Duration = Duration::from_secs(2);
/// How long the neighbours that the forwarder already has get to show themselves.
pub const START_UP: Duration = Duration::from_secs(2);
/// While little is pending, the table is read only this often.
const CALM_INTERVAL: Duration = Duration::from_secs(1);
/// A holder counts as limited for this long after a refusal.
const LIMITED_FOR: Duration = Duration::from_millis(1500);
/// NFD opens about this many UDP faces in the time that it takes for one on Ethernet.
const UDP_FACES_FOR_ONE: u64 = 32;

/// Someone who is being held back.
#[derive(Clone)]
pub struct LimitedHolder {
    pub ifindex: u32,
    /// None for the interface's newcomers.
    pub account: Option<Account>,
    pub reason: String,
    pub prefixes: Vec<Name>,
    /// False if the forwarder says that its PIT is far from full.
    pub averts_danger: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LimitCause {
    OverShare,
    NewAddresses,
}

pub struct FloodLimiter {
    capacity: u64,
    strategy: Box<dyn Strategy + Send>,
    scan: PitScan,
    /// The size of the PIT at the last scan.
    pit_size: u64,
    correction: Correction,
    decisions: BTreeMap<Holder, LimitDecision>,
    /// The latest refusal of each holder that has lately had one.
    refusals: BTreeMap<Holder, (Time, LimitCause)>,
    /// Each interface's newcomers, as of the last scan.
    newcomers: BTreeMap<usize, Newcomers>,
    last_alerts: Time,
    alert_interval: Duration,
}

/// The sets of pending Interests that a PIT of this size needs. A full PIT fills two fifths of their ways at most.
pub fn sets_for(section: &FloodingSection) -> usize {
    (section.pit_capacity.0 * 5 / 8).next_power_of_two().clamp(1 << 11, 1 << 21)
}

/// `sets` is how many the table of pending Interests has.
pub fn settings(policy: &Policy, sets: usize) -> FloodSettings {
    let section = &policy.flooding;
    let price = |faces: u64| {
        FacePrice::new(faces * section.new_faces.0 as u64, faces as f64 * section.new_faces_per_second.0.max(1e-3))
    };
    FloodSettings {
        is_on: (section.policy != FloodingKind::Off).into(),
        has_shares: (section.policy == FloodingKind::Auto).into(),
        observes_only: policy.observes_floods_only().into(),
        nacks: (section.excess == Excess::Nack).into(),
        has_exempt_prefixes: (!section.exempt_prefixes.is_empty()).into(),
        capacity: section.pit_capacity.0 as u64,
        total_step: 1,
        face_prices: [price(1), price(UDP_FACES_FOR_ONE)],
        sender_mask: SenderSet::COUNT - 1,
        account_mask: AccountSet::COUNT - 1,
        entry_mask: sets as u64 - 1,
    }
}

impl FloodLimiter {
    pub fn new(policy: &Policy) -> Option<Self> {
        let section = &policy.flooding;
        let capacity = section.pit_capacity.0 as u64;
        let strategy: Box<dyn Strategy + Send> = match section.policy {
            FloodingKind::Off => return None,
            FloodingKind::Auto => Box::new(auto::Auto(settings(policy, sets_for(section)))),
            FloodingKind::Poseidon => Box::new(poseidon::Poseidon::new(&section.poseidon, capacity)),
        };
        Some(Self {
            capacity,
            strategy,
            scan: PitScan::default(),
            pit_size: 0,
            correction: Correction::default(),
            decisions: BTreeMap::new(),
            refusals: BTreeMap::new(),
            newcomers: BTreeMap::new(),
            last_alerts: Time(0),
            alert_interval: section.poseidon.alert_interval.0,
        })
    }

    /// Does whatever is due, and gives the accounts that are to be sent an alert.
    pub fn tick(&mut self, flood_tables: &mut impl FloodTables, now: Time) -> Vec<Account> {
        if self.scan.holders.is_empty() {
            let earlier = flood_tables.correction();
            self.scan_pit(flood_tables, 0, now);
            self.correction = Correction::resumed(earlier + self.scan.aggregated as i64, now);
        }
        let count = flood_tables.holding(Holder::All).pending();
        let pit_size = count.saturating_add_signed(self.difference());
        let is_busy = count >= self.capacity / 64 || !self.decisions.is_empty();
        let interval = if is_busy { self.strategy.interval() } else { CALM_INTERVAL };
        // Classes are needed before the pressure mark, which a flood may reach within one interval.
        let has_surged = pit_size >= self.pit_size + self.capacity / 8;
        if self.scan.at == now || has_surged || now.since(self.scan.at) >= interval {
            self.scan_pit(flood_tables, pit_size, now);
            let decisions = self.strategy.judge(&self.scan, self.pit_size, now);
            self.enforce(flood_tables, decisions);
        }
        self.correction.on_count(flood_tables.holding(Holder::All).pending().saturating_sub(self.scan.aggregated), now);
        // What is about to expire is left out already, so that the kernel's count errs on the side of admitting.
        flood_tables.set_correction(self.difference() - self.scan.expired_by_next_tick(now) as i64, self.uncounted());
        // The first lease follows the first scan, so that no limit rests on stale counts.
        flood_tables.set_lease(now.after(LEASE));
        if !self.strategy.pushes_back()
            || self.decisions.is_empty()
            || now.since(self.last_alerts) < self.alert_interval
        {
            return Vec::new();
        }
        self.last_alerts = now;
        self.decisions.keys().filter_map(|holder| self.scan.holders.get(holder)?.account).collect()
    }

    /// Call last. The next limiter goes on from the correction in the tables, and would take what we had left out as about
    /// to expire for a lasting excess.
    pub fn hand_over(&self, flood_tables: &mut impl FloodTables) {
        flood_tables.set_correction(self.difference(), self.uncounted());
    }

    fn uncounted(&self) -> u64 {
        (self.correction.difference - self.most_unexplained()).max(0) as u64
    }

    /// What the forwarder holds for faces that we do not see, or from a flood that has ended, counts for half of the PIT
    /// at most. Refusing our neighbours would not free it.
    fn most_unexplained(&self) -> i64 {
        (self.capacity / 2) as i64
    }

    /// What turns the kernel's count into the size of the PIT.
    fn difference(&self) -> i64 {
        self.correction.difference.min(self.most_unexplained()) - self.scan.aggregated as i64
    }

    pub fn on_alert(&mut self, now: Time) {
        self.strategy.on_alert(now);
    }

    pub fn on_reading(&mut self, reading: Option<Reading>) {
        self.correction.on_reading(reading);
    }

    /// The forwarder's own count, if it gives one.
    pub fn forwarders_count(&self) -> Option<u64> {
        self.correction.reading.map(|reading| reading.pending)
    }

    /// When the accounts were last read.
    pub fn scan_time(&self) -> Time {
        self.scan.at
    }

    /// Those that are not dormant, with their places.
    pub fn accounts(&self) -> impl Iterator<Item = (usize, &Account)> {
        self.scan.holders.iter().filter_map(|(holder, scanned)| match holder {
            Holder::Neighbour(place) => Some((*place, scanned.account.as_ref()?)),
            _ => None,
        })
    }

    fn scan_pit(&mut self, flood_tables: &mut impl FloodTables, pit_size: u64, now: Time) {
        let is_first = self.scan.holders.is_empty();
        let scan = PitScan::take(flood_tables, now, is_first, |scanned| self.strategy.is_watched(scanned, pit_size));
        let before = std::mem::replace(&mut self.scan, scan);
        self.pit_size = self.scan.holders[&Holder::All].pending.saturating_add_signed(self.difference());
        for (&holder, scanned) in self.scan.holders.iter().filter(|(_, scanned)| !is_first && !scanned.is_newcomer()) {
            if scanned.drops > before.holders.get(&holder).map_or(0, |before| before.drops) {
                self.refusals.insert(holder, (now, LimitCause::OverShare));
            }
        }
        for (place, iface) in flood_tables.newcomers() {
            let before = self.newcomers.insert(place, iface).map_or(0, |before| before.refused_addresses);
            if iface.refused_addresses > before && !is_first {
                self.refusals.insert(Holder::Newcomers(place), (now, LimitCause::NewAddresses));
            }
        }
        self.refusals.retain(|_, (at, _)| now.since(*at) <= LIMITED_FOR);
    }

    pub fn limits(&self) -> impl Iterator<Item = LimitedHolder> {
        let is_pit_in_danger = self.forwarders_count().is_none_or(|count| count >= self.capacity / 2);
        self.scan.holders.iter().filter_map(move |(holder, scanned)| {
            let decision = self.decisions.get(holder);
            let refusal = self.refusals.get(holder).map(|&(_, refusal)| refusal);
            let (reason, averts_danger) = match (decision.and_then(|decision| decision.reason.as_deref()), refusal) {
                (Some(reason), _) => (reason, true),
                (_, Some(LimitCause::NewAddresses)) => ("more are appearing than `new_faces` allows", true),
                (_, Some(LimitCause::OverShare)) => ("it holds more than its share of a crowded PIT", is_pit_in_danger),
                (None, None) => return None,
            };
            let ifindex = match holder {
                Holder::Newcomers(place) => self.newcomers.get(place)?.ifindex as u32,
                _ => scanned.account?.key.ifindex,
            };
            let prefixes = decision.map(|decision| decision.prefixes.clone()).unwrap_or_default();
            Some(LimitedHolder { ifindex, account: scanned.account, reason: reason.into(), prefixes, averts_danger })
        })
    }

    /// The Interests and bytes that each holder has pending now. It changes nothing.
    pub fn pending(flood_tables: &impl FloodTables, now: Time) -> BTreeMap<Holder, (u64, u64)> {
        let holders = PitScan::count(flood_tables, now, true, |_| false).holders;
        holders.into_iter().map(|(holder, scanned)| (holder, (scanned.pending, scanned.bytes))).collect()
    }

    /// Where there are too many orders, those for the largest holders are kept.
    fn enforce(&mut self, flood_tables: &mut impl FloodTables, decisions: BTreeMap<Holder, LimitDecision>) {
        let mut decisions: Vec<(Holder, LimitDecision)> = decisions.into_iter().collect();
        decisions.sort_by_key(|(holder, _)| Reverse(self.scan.holders[holder].pending));
        self.decisions = decisions.into_iter().take(Limit::COUNT as usize - 1).collect();
        let mut places: Vec<bool> = vec![false; Limit::COUNT as usize];
        for (&holder, scanned) in self.scan.holders.iter().filter(|(_, scanned)| scanned.holding.limit_index != 0) {
            match places.get_mut(scanned.holding.limit_index as usize).filter(|_| self.decisions.contains_key(&holder))
            {
                Some(is_taken) => *is_taken = true,
                None => flood_tables.set_limit(holder, 0, &Limit::zeroed()),
            }
        }
        let mut free = (1..places.len()).filter(|&place| !places[place]);
        for (&holder, decision) in &self.decisions {
            let held = flood_tables.holding(holder).limit_index as usize;
            if let Some(place) = if held == 0 { free.next() } else { Some(held) } {
                flood_tables.set_limit(holder, place, &decision.limit);
            }
        }
    }
}

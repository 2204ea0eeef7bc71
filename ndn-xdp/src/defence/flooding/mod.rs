//! Defences against Interest flooding. The kernel keeps the books and enforces the limits. This writes off what has
//! expired, corrects the count, and tells a large holder's names apart.

pub mod alert;
mod auto;
mod census;
mod classes;
mod correction;
mod poseidon;

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::{
    flood::{Account, AccountSet, Entry, FacePrice, Holding, Newcomers, Restraint, SenderSet, Settings},
    layout::Time,
};

pub use self::correction::Reading;
use self::{
    census::{Census, Tally},
    correction::Correction,
};
use crate::{
    name::Name,
    policy::{Excess, FloodingKind, FloodingSection, Policy},
};

/// How often [`Guard::tick`] is to be called.
pub const TICK: Duration = Duration::from_millis(20);
/// Every limit lapses this long after the last tick.
const LEASE: Duration = Duration::from_secs(2);
/// How long the neighbours that the forwarder already has get to show themselves.
pub const START_UP: Duration = Duration::from_secs(2);
/// While little is pending, the table is read only this often.
const CALM_INTERVAL: Duration = Duration::from_secs(1);
/// A holder counts as limited for this long after a refusal.
const LIMITED_FOR: Duration = Duration::from_millis(1500);
/// NFD opens about this many UDP faces in the time that it takes for one on Ethernet.
const UDP_FACES_FOR_ONE: u64 = 32;

/// Who holds pending Interests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    All,
    /// By its place among the accounts.
    Neighbour(usize),
    /// Those of an interface, by its place in the meters.
    Newcomers(usize),
}

/// The kernel's tables, or the simulator's.
pub trait Books {
    /// These two give those that are in use, with their places.
    fn newcomers(&self) -> Vec<(usize, Newcomers)>;
    fn accounts(&self) -> Vec<(usize, Account)>;
    fn holding(&self, holder: Holder) -> Holding;
    /// Those that end after `since`.
    fn visit_entries(&self, since: Time, visit: impl FnMut(&Entry));
    fn write_off(&mut self, holder: Holder, written_off: u64);
    /// Place zero lifts it.
    fn restrain(&mut self, holder: Holder, place: usize, restraint: &Restraint);
    fn correction(&self) -> i64;
    fn set_correction(&mut self, correction: i64, uncounted: u64);
    fn set_lease(&mut self, until: Time);
}

struct Order {
    restraint: Restraint,
    /// Given if the restraint is a limit in itself.
    reason: Option<String>,
    /// Those that are refused under pressure.
    prefixes: Vec<Name>,
}

trait Strategy {
    /// How often it needs a census while much is pending.
    fn interval(&self) -> Duration;

    /// Whether it needs samples of a holder's names.
    fn is_watched(&self, _: &Tally, _pit_size: u64) -> bool {
        false
    }

    fn judge(&mut self, census: &Census, pit_size: u64, now: Time) -> BTreeMap<Holder, Order>;

    /// Whether restrained neighbours are to be sent push-back alerts.
    fn pushes_back(&self) -> bool {
        false
    }

    /// A neighbour has pushed back.
    fn on_alert(&mut self, _now: Time) {}
}

/// Someone who is being held back.
#[derive(Clone)]
pub struct Limit {
    pub ifindex: u32,
    /// None for the interface's newcomers.
    pub account: Option<Account>,
    pub reason: String,
    pub prefixes: Vec<Name>,
    /// False if the forwarder says that its PIT is far from full.
    pub averts_danger: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Refusal {
    OverShare,
    NewAddresses,
}

pub struct Guard {
    capacity: u64,
    strategy: Box<dyn Strategy + Send>,
    census: Census,
    /// The size of the PIT when the census was taken.
    pit_size: u64,
    correction: Correction,
    orders: BTreeMap<Holder, Order>,
    /// The latest refusal of each holder that has lately had one.
    refusals: BTreeMap<Holder, (Time, Refusal)>,
    /// Each interface's newcomers, as of the census.
    newcomers: BTreeMap<usize, Newcomers>,
    last_alerts: Time,
    alert_interval: Duration,
}

/// The sets of pending Interests that a PIT of this size needs. A full PIT fills two fifths of their ways at most.
pub fn sets_for(section: &FloodingSection) -> usize {
    (section.pit_capacity.0 * 5 / 8).next_power_of_two().clamp(1 << 11, 1 << 21)
}

/// `sets` is how many the table of pending Interests has.
pub fn settings(policy: &Policy, sets: usize) -> Settings {
    let section = &policy.flooding;
    let price = |faces: u64| {
        FacePrice::new(faces * section.new_faces.0 as u64, faces as f64 * section.new_faces_per_second.0.max(1e-3))
    };
    Settings {
        is_on: (section.policy != FloodingKind::Off).into(),
        has_shares: (section.policy == FloodingKind::Auto).into(),
        observes_only: policy.observes_floods_only().into(),
        nacks: (section.excess == Excess::Nack).into(),
        has_exempt_prefixes: (!section.exempt_prefixes.is_empty()).into(),
        capacity: section.pit_capacity.0 as u64,
        face_prices: [price(1), price(UDP_FACES_FOR_ONE)],
        sender_mask: SenderSet::COUNT - 1,
        account_mask: AccountSet::COUNT - 1,
        entry_mask: sets as u64 - 1,
    }
}

impl Guard {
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
            census: Census::default(),
            pit_size: 0,
            correction: Correction::default(),
            orders: BTreeMap::new(),
            refusals: BTreeMap::new(),
            newcomers: BTreeMap::new(),
            last_alerts: Time(0),
            alert_interval: section.poseidon.alert_interval.0,
        })
    }

    /// Does whatever is due, and gives the accounts that are to be sent an alert.
    pub fn tick(&mut self, books: &mut impl Books, now: Time) -> Vec<Account> {
        if self.census.tallies.is_empty() {
            let earlier = books.correction();
            self.take_census(books, 0, now);
            self.correction = Correction::resumed(earlier + self.census.aggregated as i64, now);
        }
        let count = books.holding(Holder::All).pending();
        let pit_size = count.saturating_add_signed(self.difference());
        let is_busy = count >= self.capacity / 64 || !self.orders.is_empty();
        let interval = if is_busy { self.strategy.interval() } else { CALM_INTERVAL };
        // Classes are needed before the pressure mark, which a flood may reach within one interval.
        let has_surged = pit_size >= self.pit_size + self.capacity / 8;
        if self.census.at == now || has_surged || now.since(self.census.at) >= interval {
            self.take_census(books, pit_size, now);
            let orders = self.strategy.judge(&self.census, self.pit_size, now);
            self.enforce(books, orders);
        }
        self.correction.on_count(books.holding(Holder::All).pending().saturating_sub(self.census.aggregated), now);
        // What is about to expire is left out already, so that the kernel's count errs on the side of admitting.
        let uncounted = (self.correction.difference - self.most_unexplained()).max(0) as u64;
        books.set_correction(self.difference() - self.census.expired_by_next_tick(now) as i64, uncounted);
        // The first lease follows the first census, so that no limit rests on stale counts.
        books.set_lease(now.after(LEASE));
        if !self.strategy.pushes_back() || self.orders.is_empty() || now.since(self.last_alerts) < self.alert_interval {
            return Vec::new();
        }
        self.last_alerts = now;
        self.orders.keys().filter_map(|holder| self.census.tallies.get(holder)?.account).collect()
    }

    /// What the forwarder holds for faces that we do not see, or from a flood that has ended, counts for half of the PIT
    /// at most. Refusing our neighbours would not free it.
    fn most_unexplained(&self) -> i64 {
        (self.capacity / 2) as i64
    }

    /// What turns the kernel's count into the size of the PIT.
    fn difference(&self) -> i64 {
        self.correction.difference.min(self.most_unexplained()) - self.census.aggregated as i64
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
    pub fn census_time(&self) -> Time {
        self.census.at
    }

    /// Those that are not dormant, with their places.
    pub fn accounts(&self) -> impl Iterator<Item = (usize, &Account)> {
        self.census.tallies.iter().filter_map(|(holder, tally)| match holder {
            Holder::Neighbour(place) => Some((*place, tally.account.as_ref()?)),
            _ => None,
        })
    }

    fn take_census(&mut self, books: &mut impl Books, pit_size: u64, now: Time) {
        let is_first = self.census.tallies.is_empty();
        let census = Census::take(books, now, is_first, |tally| self.strategy.is_watched(tally, pit_size));
        let before = std::mem::replace(&mut self.census, census);
        self.pit_size = self.census.tallies[&Holder::All].pending.saturating_add_signed(self.difference());
        for (&holder, tally) in self.census.tallies.iter().filter(|(_, tally)| !is_first && !tally.is_newcomer()) {
            if tally.drops > before.tallies.get(&holder).map_or(0, |before| before.drops) {
                self.refusals.insert(holder, (now, Refusal::OverShare));
            }
        }
        for (place, link) in books.newcomers() {
            let before = self.newcomers.insert(place, link).map_or(0, |before| before.refused_addresses);
            if link.refused_addresses > before && !is_first {
                self.refusals.insert(Holder::Newcomers(place), (now, Refusal::NewAddresses));
            }
        }
        self.refusals.retain(|_, (at, _)| now.since(*at) <= LIMITED_FOR);
    }

    pub fn limits(&self) -> impl Iterator<Item = Limit> {
        let is_pit_in_danger = self.forwarders_count().is_none_or(|count| count >= self.capacity / 2);
        self.census.tallies.iter().filter_map(move |(holder, tally)| {
            let order = self.orders.get(holder);
            let refusal = self.refusals.get(holder).map(|&(_, refusal)| refusal);
            let (reason, averts_danger) = match (order.and_then(|order| order.reason.as_deref()), refusal) {
                (Some(reason), _) => (reason, true),
                (_, Some(Refusal::NewAddresses)) => ("more are appearing than `new_faces` allows", true),
                (_, Some(Refusal::OverShare)) => ("it holds more than its share of a crowded PIT", is_pit_in_danger),
                (None, None) => return None,
            };
            let ifindex = match holder {
                Holder::Newcomers(place) => self.newcomers.get(place)?.ifindex as u32,
                _ => tally.account?.key.ifindex,
            };
            let prefixes = order.map(|order| order.prefixes.clone()).unwrap_or_default();
            Some(Limit { ifindex, account: tally.account, reason: reason.into(), prefixes, averts_danger })
        })
    }

    /// The Interests and bytes that each holder has pending now. It changes nothing.
    pub fn pending(books: &impl Books, now: Time) -> BTreeMap<Holder, (u64, u64)> {
        let tallies = Census::count(books, now, true, |_| false).tallies;
        tallies.into_iter().map(|(holder, tally)| (holder, (tally.pending, tally.bytes))).collect()
    }

    /// Where there are too many orders, those for the largest holders are kept.
    fn enforce(&mut self, books: &mut impl Books, orders: BTreeMap<Holder, Order>) {
        let mut orders: Vec<(Holder, Order)> = orders.into_iter().collect();
        orders.sort_by_key(|(holder, _)| Reverse(self.census.tallies[holder].pending));
        self.orders = orders.into_iter().take(Restraint::COUNT as usize - 1).collect();
        let mut places: Vec<bool> = vec![false; Restraint::COUNT as usize];
        for (&holder, tally) in self.census.tallies.iter().filter(|(_, tally)| tally.holding.restraint != 0) {
            match places.get_mut(tally.holding.restraint as usize).filter(|_| self.orders.contains_key(&holder)) {
                Some(is_taken) => *is_taken = true,
                None => books.restrain(holder, 0, &Restraint::zeroed()),
            }
        }
        let mut free = (1..places.len()).filter(|&place| !places[place]);
        for (&holder, order) in &self.orders {
            let held = books.holding(holder).restraint as usize;
            if let Some(place) = if held == 0 { free.next() } else { Some(held) } {
                books.restrain(holder, place, &order.restraint);
            }
        }
    }
}

//! Defences against Interest flooding. The kernel keeps the books and enforces the limits; this
//! writes off what has expired, and sets the tighter limits.

pub mod alert;
mod auto;
mod census;
mod narrowing;
mod poseidon;

use std::{collections::BTreeMap, time::Duration};

use bytemuck::Zeroable;
use ndn_xdp_common::{
    flood::{Account, Entry, Holding, Meters, Restraint, Settings},
    layout::Time,
};

use self::census::Census;
use crate::{
    name::Name,
    policy::{Excess, FloodingKind, FloodingSection, Policy},
};

/// Every limit lapses this long after the agent last ran.
const LEASE: Duration = Duration::from_secs(2);
/// While little is pending, the table is read only this often.
const CALM_INTERVAL: Duration = Duration::from_secs(1);

/// Who holds pending Interests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    All,
    /// By its place among the accounts.
    Face(usize),
    /// The faces of an interface that are not established, by its place in the meters.
    Newcomers(usize),
}

/// The kernel's tables, or the simulator's.
pub trait Books {
    fn meters(&self) -> Box<Meters>;
    /// The open ones, with their places.
    fn accounts(&self) -> Vec<(usize, Account)>;
    fn holding(&self, holder: Holder) -> Holding;
    /// Those that end after `since`.
    fn visit_entries(&self, since: Time, visit: impl FnMut(&Entry));
    fn write_off(&mut self, holder: Holder, written_off: u64);
    /// Place zero lifts it.
    fn restrain(&mut self, holder: Holder, place: usize, restraint: &Restraint);
    fn set_lease(&mut self, until: Time);
}

/// A tighter limit, and why it was set.
pub struct Order {
    pub restraint: Restraint,
    pub reason: String,
    /// What it is narrowed to, if anything.
    pub prefixes: Vec<Name>,
}

trait Strategy {
    /// How often it needs a census while much is pending.
    fn interval(&self) -> Duration;

    fn judge(&mut self, census: &Census, now: Time) -> BTreeMap<Holder, Order>;

    /// Whether restrained faces are to be sent push-back alerts.
    fn pushes_back(&self) -> bool {
        false
    }

    /// A neighbour has pushed back.
    fn on_alert(&mut self, _now: Time) {}
}

pub struct Guard {
    capacity: u64,
    strategy: Box<dyn Strategy + Send>,
    census: Census,
    orders: BTreeMap<Holder, Order>,
    /// Those that have lately run into a limit that the kernel keeps by itself: when, and which.
    refusals: BTreeMap<Holder, (Time, &'static str)>,
    refused_addresses: Vec<u64>,
    last_alerts: Time,
    alert_interval: Duration,
}

/// The sets of pending Interests that a PIT of this size needs.
pub fn sets_for(section: &FloodingSection) -> usize {
    section.pit_capacity.0.next_power_of_two().clamp(1 << 12, 1 << 22)
}

/// `sets` is how many the table has.
pub fn settings(policy: &Policy, sets: usize) -> Settings {
    let section = &policy.flooding;
    Settings {
        is_on: (section.policy != FloodingKind::Off).into(),
        has_shares: (section.policy == FloodingKind::Auto).into(),
        observes_only: policy.observes_floods_only().into(),
        nacks: (section.excess == Excess::Nack).into(),
        has_exempt_prefixes: (!section.exempt_prefixes.is_empty()).into(),
        capacity: section.pit_capacity.0 as u64,
        new_faces: section.new_faces.0 as u64,
        new_face_ns: (1e9 / section.new_faces_per_second.0.max(1e-3)) as u64,
        set_mask: sets as u64 - 1,
    }
}

impl Guard {
    pub fn new(section: &FloodingSection) -> Option<Self> {
        let capacity = section.pit_capacity.0 as u64;
        let strategy: Box<dyn Strategy + Send> = match section.policy {
            FloodingKind::Off => return None,
            FloodingKind::Auto => Box::new(auto::Auto::new(capacity)),
            FloodingKind::Poseidon => Box::new(poseidon::Poseidon::new(&section.poseidon, capacity)),
        };
        let (census, orders, alert_interval) = (Census::default(), BTreeMap::new(), section.poseidon.alert_interval.0);
        Some(Self {
            capacity,
            strategy,
            census,
            orders,
            refusals: BTreeMap::new(),
            refused_addresses: vec![0; Meters::LINKS],
            last_alerts: Time(0),
            alert_interval,
        })
    }

    /// Does whatever is due, and gives the accounts that are to be sent an alert.
    pub fn tick(&mut self, books: &mut impl Books, now: Time) -> Vec<Account> {
        let (pending, waited) = (books.holding(Holder::All).pending(), now.since(self.census.at));
        let is_busy = pending >= self.capacity / 64 || !self.orders.is_empty();
        if self.census.tallies.is_empty() || waited >= if is_busy { self.strategy.interval() } else { CALM_INTERVAL } {
            self.take_census(books, now);
            let orders = self.strategy.judge(&self.census, now);
            self.enforce(books, orders);
        }
        // The first lease follows the first census, so that no limit rests on stale counts.
        books.set_lease(now.after(LEASE));
        if !self.strategy.pushes_back() || self.orders.is_empty() || now.since(self.last_alerts) < self.alert_interval {
            return Vec::new();
        }
        self.last_alerts = now;
        self.orders.keys().filter_map(|holder| self.census.tallies.get(holder)?.account).collect()
    }

    pub fn on_alert(&mut self, now: Time) {
        self.strategy.on_alert(now);
    }

    fn take_census(&mut self, books: &mut impl Books, now: Time) {
        let is_watched =
            |holder, holding: &Holding| holding.pending() >= self.capacity / 16 || self.orders.contains_key(&holder);
        let census = Census::take(books, now, is_watched);
        let before = std::mem::replace(&mut self.census, census);
        for (&holder, tally) in &self.census.tallies {
            let is_alone = tally.account.is_none_or(|account| account.is_established != 0);
            if is_alone && before.tallies.get(&holder).is_some_and(|before| tally.drops > before.drops) {
                self.refusals.insert(holder, (now, "it holds its whole share of the PIT"));
            }
        }
        for (place, link) in books.meters().links.iter().enumerate() {
            if std::mem::replace(&mut self.refused_addresses[place], link.refused_addresses) < link.refused_addresses {
                self.refusals.insert(Holder::Newcomers(place), (now, "more are appearing than `new_faces` allows"));
            }
        }
        self.refusals.retain(|_, refusal| now.since(refusal.0) <= CALM_INTERVAL + CALM_INTERVAL / 2);
    }

    /// Who is limited, why, and under which prefixes.
    pub fn limits(&self) -> impl Iterator<Item = (Holder, &str, &[Name])> {
        let orders = self.orders.iter().map(|(&holder, order)| (holder, order.reason.as_str(), &order.prefixes[..]));
        let others = self.refusals.iter().filter(|(holder, _)| !self.orders.contains_key(holder));
        orders.chain(others.map(|(&holder, &(_, reason))| (holder, reason, &[][..])))
    }

    /// The Interests and bytes that a holder has pending now. It changes nothing.
    pub fn pending(books: &impl Books, now: Time) -> BTreeMap<Holder, (u64, u64)> {
        let tallies = Census::count(books, now, true, |_, _| false).tallies;
        tallies.into_iter().map(|(holder, tally)| (holder, (tally.pending, tally.bytes))).collect()
    }

    fn enforce(&mut self, books: &mut impl Books, orders: BTreeMap<Holder, Order>) {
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
            let place =
                Some(books.holding(holder).restraint as usize).filter(|&place| place != 0).or_else(|| free.next());
            place.inspect(|&place| books.restrain(holder, place, &order.restraint));
        }
    }
}

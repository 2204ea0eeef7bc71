//! One router's defence against floods, with plain memory in place of the kernel's tables.

use bytemuck::{Zeroable, allocation::zeroed_vec};
use ndn_xdp_common::{
    face::FaceKey,
    flood::{Account, AccountSet, Claim, Entry, EntrySet, Holding, Meters, Restraint, Settings},
    hash::Secret,
    layout::Time,
    wire::Span,
};

use super::router::Object;
use crate::{
    defence::flooding::{self, Books, Guard, Holder},
    policy::Policy,
};

/// Fewer than the kernel has, as a simulated router has few faces and there may be many routers.
const ACCOUNT_SETS: usize = 64;
/// What an Interest has besides its name.
const INTEREST_OVERHEAD: usize = 32;

struct MemoryBooks {
    meters: Box<Meters>,
    accounts: Vec<AccountSet>,
    entries: Vec<EntrySet>,
    restraints: Vec<Restraint>,
}

impl MemoryBooks {
    fn holding_mut(&mut self, holder: Holder) -> &mut Holding {
        match holder {
            Holder::All => &mut self.meters.total,
            Holder::Face(place) => &mut self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding,
            Holder::Newcomers(place) => &mut self.meters.links[place].holding,
        }
    }
}

impl Books for MemoryBooks {
    fn meters(&self) -> Box<Meters> {
        self.meters.clone()
    }

    fn accounts(&self) -> Vec<(usize, Account)> {
        let all = self.accounts.iter().flat_map(|set| &set.0).enumerate();
        all.filter(|(_, account)| account.key.ifindex != 0).map(|(place, account)| (place, *account)).collect()
    }

    fn holding(&self, holder: Holder) -> Holding {
        match holder {
            Holder::All => self.meters.total,
            Holder::Face(place) => self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding,
            Holder::Newcomers(place) => self.meters.links[place].holding,
        }
    }

    fn visit_entries(&self, since: Time, visit: impl FnMut(&Entry)) {
        self.entries.iter().flat_map(|set| &set.0).filter(|entry| entry.ends > since).for_each(visit);
    }

    fn write_off(&mut self, holder: Holder, written_off: u64) {
        self.holding_mut(holder).written_off = written_off;
    }

    fn restrain(&mut self, holder: Holder, place: usize, restraint: &Restraint) {
        self.restraints[place] = *restraint;
        self.holding_mut(holder).restraint = place as u64;
    }

    fn set_lease(&mut self, until: Time) {
        self.meters.until = until;
    }
}

pub struct Limiter {
    pub guard: Guard,
    books: MemoryBooks,
    settings: Settings,
    secret: Secret,
}

impl Limiter {
    pub fn new(policy: &Policy, secret: Secret) -> Option<Self> {
        let (guard, sets) = (Guard::new(&policy.flooding)?, flooding::sets_for(&policy.flooding));
        let books = MemoryBooks {
            meters: Box::new(Meters::zeroed()),
            accounts: zeroed_vec(ACCOUNT_SETS),
            entries: zeroed_vec(sets),
            restraints: zeroed_vec(Restraint::COUNT as usize),
        };
        Some(Self { guard, books, settings: flooding::settings(policy, sets), secret })
    }

    /// Gives the faces that are to be sent an alert.
    pub fn tick(&mut self, now: Time) -> Vec<FaceKey> {
        self.guard.tick(&mut self.books, now).iter().map(|account| account.key).collect()
    }

    /// The place of the face's account, if it can have one. The error means that it is refused as new.
    fn place_of(&mut self, face: FaceKey, is_arriving: bool, now: Time) -> Result<Option<(usize, usize)>, ()> {
        let set = face.hash(&self.secret) as usize % ACCOUNT_SETS;
        let accounts = &mut self.books.accounts[set];
        if let Some(way) = accounts.find(&face) {
            return Ok(Some((set, way)));
        }
        let needs_token = is_arriving && self.settings.has_shares != 0;
        if needs_token
            && !self.books.meters.admits_address(face.ifindex, now, &self.settings)
            && self.settings.observes_only == 0
        {
            return Err(());
        }
        Ok(accounts
            .vacancy(now)
            .map(|way| (set, way))
            .inspect(|&(_, way)| accounts.open(way, face, now).owes_token = needs_token.into()))
    }

    /// Whether an Interest that the store could not answer may reach the forwarder.
    pub fn admits(&mut self, object: Object<'_>, face: FaceKey, lifetime_ms: u64, now: Time) -> bool {
        let (set, way) = match self.place_of(face, true, now) {
            Ok(Some(place)) => place,
            other => return other.is_ok(),
        };
        let MemoryBooks { meters, accounts, entries, restraints } = &mut self.books;
        let (account, mut claim) = (&mut accounts[set].0[way], Claim::zeroed());
        (account.last_active, account.interests) = (now, account.interests + 1);
        claim.head.read(object.components, Span { at: 0, len: object.components.len() });
        claim.name(object.name, (0, lifetime_ms, object.components.len() + INTEREST_OVERHEAD), account, now);
        let entries = &mut entries[(claim.key & self.settings.set_mask) as usize];
        if entries.renew(&claim, now) {
            return true;
        }
        if meters.check(account, |place| restraints.get(place as usize), &claim.head, &self.settings, now).is_err() {
            meters.count_drop(account);
            if self.settings.observes_only == 0 {
                return false;
            }
        }
        entries.add(&claim, (account, set * AccountSet::WAYS + way), meters, now);
        true
    }

    /// The forwarder sends a face an Interest, or Data for `object`.
    pub fn on_sent(&mut self, face: FaceKey, data: Option<Object<'_>>, now: Time) {
        let (Ok(Some((set, way))), Some(object)) = (self.place_of(face, false, now), data) else { return };
        let account = &mut self.books.accounts[set].0[way];
        (account.last_active, account.data) = (now, account.data + 1);
        let key = Claim::key_of(object.name, account);
        self.books.entries[(key & self.settings.set_mask) as usize].answer(
            key,
            true,
            account,
            &mut self.books.meters,
            &self.settings,
            now,
        );
    }
}

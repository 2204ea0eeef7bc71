//! One router's defence against floods, with plain memory in place of the kernel's tables.

#[cfg(test)]
mod tests;

use bytemuck::{Zeroable, allocation::zeroed_vec};
use ndn_xdp_common::{
    Outcome,
    face::FaceKey,
    flood::{
        Account, AccountSet, Charge, Claim, Entry, EntrySet, Holding, Meters, Newcomers, Peer, Restraint, SenderSet,
        Settings, Tables,
    },
    hash::{NameHash, Secret},
    layout::Time,
    wire::{Span, envelope::Mac},
};

use crate::{
    defence::flooding::{self, Books, Guard, Holder},
    policy::Policy,
};

/// Fewer than the kernel has, as a simulated router has few faces and there may be many routers.
const SETS: u32 = 128;
/// What an Interest has besides its name.
const INTEREST_OVERHEAD: usize = 32;

struct MemoryBooks {
    settings: Settings,
    meters: Box<Meters>,
    senders: Vec<SenderSet>,
    accounts: Vec<AccountSet>,
    entries: Vec<EntrySet>,
    restraints: Vec<Restraint>,
}

type MemoryTables<'a> = Tables<'a, &'a mut [SenderSet], &'a mut [AccountSet], &'a mut [EntrySet], &'a mut [Restraint]>;

impl MemoryBooks {
    fn tables(&mut self) -> MemoryTables<'_> {
        let Self { settings, meters, senders, accounts, entries, restraints } = self;
        Tables { settings, meters, senders, accounts, entries, restraints }
    }

    fn holding_mut(&mut self, holder: Holder) -> &mut Holding {
        match holder {
            Holder::All => &mut self.meters.total,
            Holder::Neighbour(place) => {
                &mut self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding
            }
            Holder::Newcomers(place) => &mut self.meters.links[place].holding,
        }
    }
}

impl Books for MemoryBooks {
    fn newcomers(&self) -> Vec<(usize, Newcomers)> {
        let used = self.meters.links.iter().enumerate().filter(|(_, link)| link.ifindex != 0);
        used.map(|(place, link)| (place, *link)).collect()
    }

    fn accounts(&self) -> Vec<(usize, Account)> {
        let all = self.accounts.iter().flat_map(|set| &set.0).enumerate();
        all.filter(|(_, account)| account.key.ifindex != 0).map(|(place, account)| (place, *account)).collect()
    }

    fn holding(&self, holder: Holder) -> Holding {
        match holder {
            Holder::All => self.meters.total,
            Holder::Neighbour(place) => self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding,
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

    fn correction(&self) -> i64 {
        self.meters.correction
    }

    fn set_correction(&mut self, correction: i64, uncounted: u64) {
        self.meters.correction = correction;
        self.meters.uncounted = uncounted;
    }

    fn set_lease(&mut self, until: Time) {
        self.meters.until = until;
    }
}

pub struct Limiter {
    pub guard: Guard,
    books: MemoryBooks,
    secret: Secret,
}

impl Limiter {
    pub fn new(policy: &Policy, secret: Secret) -> Option<Self> {
        let (guard, sets) = (Guard::new(policy)?, flooding::sets_for(&policy.flooding));
        let mut books = MemoryBooks {
            settings: Settings { sender_mask: SETS - 1, account_mask: SETS - 1, ..flooding::settings(policy, sets) },
            meters: Box::new(Meters::zeroed()),
            senders: zeroed_vec(SETS as usize),
            accounts: zeroed_vec(SETS as usize),
            entries: zeroed_vec(sets),
            restraints: zeroed_vec(Restraint::COUNT as usize),
        };
        books.meters.starting_until = Time(0).after(flooding::START_UP);
        Some(Self { guard, books, secret })
    }

    /// Gives the faces that are to be sent an alert.
    pub fn tick(&mut self, now: Time) -> Vec<FaceKey> {
        let to_alert = self.guard.tick(&mut self.books, now);
        to_alert.iter().map(|account| FaceKey { peer: account.peer.mac.0, ..account.key }).collect()
    }

    fn charge_of(&self, face: FaceKey) -> Charge {
        let (hash, mut charge) = (face.hash(&self.secret), Charge::zeroed());
        charge.peer = Peer {
            neighbour: hash,
            face: hash,
            opener: hash,
            ifindex: face.ifindex,
            carrier: face.carrier,
            is_group: 0,
        };
        charge
    }

    fn account<'a>(tables: &'a mut MemoryTables<'_>, charge: &mut Charge, face: FaceKey, now: Time) -> &'a mut Account {
        let account =
            if tables.find_account(charge) { tables.account(charge) } else { tables.open_account(charge, now) };
        let account = account.expect("the mask fits the table");
        account.peer.mac = Mac(face.peer);
        account.last_active = now;
        account
    }

    /// Whether an Interest that the store could not answer may reach the forwarder.
    pub fn admits(&mut self, name: (NameHash, &[u8]), face: FaceKey, lifetime_ms: u64, now: Time) -> bool {
        self.charge(name, face, lifetime_ms, now).is_ok() || self.books.settings.observes_only != 0
    }

    fn charge(
        &mut self,
        (name, components): (NameHash, &[u8]),
        face: FaceKey,
        lifetime_ms: u64,
        now: Time,
    ) -> Result<(), Outcome> {
        let (mut charge, mut tables) = (self.charge_of(face), self.books.tables());
        if !tables.has_face(&mut charge, now)? {
            tables.admit_new_face(&charge, now)?;
            tables.note_face(&charge.peer, now);
        }
        let account = Self::account(&mut tables, &mut charge, face, now);
        account.interests += 1;
        charge.claim.head.read(components, Span { at: 0, len: components.len() });
        charge.claim.name(name, (0, lifetime_ms, components.len() + INTEREST_OVERHEAD), (&charge.peer, account), now);
        if tables.renew(&charge, now) {
            return Ok(());
        }
        let verdict = if tables.is_enforcing(&charge, now) { tables.check(&charge) } else { Ok(()) };
        if verdict.is_err() {
            tables.count_drop(&charge);
        }
        if verdict.is_ok() || tables.settings.observes_only != 0 {
            tables.add(&charge, now);
        }
        verdict
    }

    /// The forwarder sends a face an Interest, or the Data of a name.
    pub fn on_sent(&mut self, face: FaceKey, data: Option<NameHash>, now: Time) {
        let (mut charge, mut tables) = (self.charge_of(face), self.books.tables());
        tables.note_face(&charge.peer, now);
        let account = Self::account(&mut tables, &mut charge, face, now);
        if let Some(name) = data {
            account.data += 1;
            tables.answer(&charge, Claim::key_of(name, &charge.peer), true, now);
        }
    }
}

//! One router's defence against floods, with plain memory in place of the kernel's tables.

#[cfg(test)]
mod tests;

use bytemuck::{Zeroable, allocation::zeroed_vec};
use ndn_xdp_common::{
    Reason,
    face::FaceKey,
    hash::{NameHash, Secret},
    pit::{
        Account, AccountSet, Claim, FloodSettings, Holding, Limit, Meters, Newcomers, Peer, PitEntry, PitEntrySet,
        PitLookup, PitTables, SenderSet,
    },
    set_hash::SetHash,
    time::Time,
    wire::{Span, envelope::Mac},
};
use ndn_xdp_core::{
    defence::{
        flooding,
        flooding::{FloodLimiter, FloodTables, Holder},
    },
    policy::Policy,
};

/// Fewer than the kernel has, as a simulated router has few faces and there may be many routers.
const SETS: u32 = 128;
/// What an Interest has besides its name.
const INTEREST_OVERHEAD: usize = 32;

struct MemoryFloodTables {
    settings: FloodSettings,
    meters: Box<Meters>,
    senders: Vec<SenderSet>,
    accounts: Vec<AccountSet>,
    entries: Vec<PitEntrySet>,
    limits: Vec<Limit>,
}

type MemoryTables<'a> =
    PitTables<'a, &'a mut [SenderSet], &'a mut [AccountSet], &'a mut [PitEntrySet], &'a mut [Limit]>;

impl MemoryFloodTables {
    fn tables(&mut self) -> MemoryTables<'_> {
        let Self { settings, meters, senders, accounts, entries, limits } = self;
        PitTables { settings, meters, senders, accounts, entries, limits }
    }

    fn holding_mut(&mut self, holder: Holder) -> &mut Holding {
        match holder {
            Holder::All => &mut self.meters.total,
            Holder::Neighbour(place) => {
                &mut self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding
            }
            Holder::Newcomers(place) => &mut self.meters.ifaces[place].holding,
        }
    }
}

impl FloodTables for MemoryFloodTables {
    fn newcomers(&self) -> Vec<(usize, Newcomers)> {
        let used = self.meters.ifaces.iter().enumerate().filter(|(_, iface)| iface.ifindex != 0);
        used.map(|(place, iface)| (place, *iface)).collect()
    }

    fn accounts(&self) -> Vec<(usize, Account)> {
        let all = self.accounts.iter().flat_map(|set| &set.0).enumerate();
        all.filter(|(_, account)| account.key.ifindex != 0).map(|(place, account)| (place, *account)).collect()
    }

    fn holding(&self, holder: Holder) -> Holding {
        match holder {
            Holder::All => self.meters.total,
            Holder::Neighbour(place) => self.accounts[place / AccountSet::WAYS].0[place % AccountSet::WAYS].holding,
            Holder::Newcomers(place) => self.meters.ifaces[place].holding,
        }
    }

    fn visit_entries(&self, since: Time, visit: impl FnMut(&PitEntry)) {
        self.entries.iter().flat_map(|set| &set.0).filter(|entry| entry.ends > since).for_each(visit);
    }

    fn expire(&mut self, holder: Holder, expired: u64) {
        self.holding_mut(holder).expired = expired;
    }

    fn set_limit(&mut self, holder: Holder, place: usize, limit: &Limit) {
        self.limits[place] = *limit;
        self.holding_mut(holder).limit_index = place as u64;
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

pub struct MemoryLimiter {
    pub logic: FloodLimiter,
    flood_tables: MemoryFloodTables,
    secret: Secret,
}

impl MemoryLimiter {
    pub fn new(policy: &Policy, secret: Secret) -> Option<Self> {
        let logic = FloodLimiter::new(policy)?;
        let sets = flooding::sets_for(&policy.flooding);
        let mut flood_tables = MemoryFloodTables {
            settings: FloodSettings {
                sender_mask: SETS - 1,
                account_mask: SETS - 1,
                ..flooding::settings(policy, sets)
            },
            meters: Box::new(Meters::zeroed()),
            senders: zeroed_vec(SETS as usize),
            accounts: zeroed_vec(SETS as usize),
            entries: zeroed_vec(sets),
            limits: zeroed_vec(Limit::COUNT as usize),
        };
        flood_tables.meters.starting_until = Time(0).after(flooding::START_UP);
        Some(Self { logic, flood_tables, secret })
    }

    /// Gives the faces that are to be sent an alert.
    pub fn tick(&mut self, now: Time) -> Vec<FaceKey> {
        let to_alert = self.logic.tick(&mut self.flood_tables, now);
        to_alert.iter().map(|account| FaceKey { peer: account.peer.mac.0, ..account.key }).collect()
    }

    fn lookup_of(&self, face: FaceKey) -> PitLookup {
        let hash = face.hash(&self.secret);
        let mut lookup = PitLookup::zeroed();
        lookup.peer = Peer {
            neighbour: hash,
            face: hash,
            opener: hash,
            ifindex: face.ifindex,
            transport: face.transport,
            is_group: 0,
        };
        lookup
    }

    fn account<'a>(
        tables: &'a mut MemoryTables<'_>,
        lookup: &mut PitLookup,
        face: FaceKey,
        now: Time,
    ) -> &'a mut Account {
        let account =
            if tables.find_account(lookup) { tables.account(lookup) } else { tables.open_account(lookup, now) };
        let account = account.expect("the mask fits the table");
        account.peer.mac = Mac(face.peer);
        account.last_active = now;
        account
    }

    /// Whether an Interest that the store could not answer may reach the forwarder.
    pub fn admits(&mut self, name: (NameHash, &[u8]), face: FaceKey, lifetime_ms: u64, now: Time) -> bool {
        self.on_incoming_interest(name, face, lifetime_ms, now).is_ok() || self.flood_tables.settings.observes_only != 0
    }

    fn on_incoming_interest(
        &mut self,
        (name, components): (NameHash, &[u8]),
        face: FaceKey,
        lifetime_ms: u64,
        now: Time,
    ) -> Result<(), Reason> {
        let mut lookup = self.lookup_of(face);
        let mut tables = self.flood_tables.tables();
        if !tables.has_face(&mut lookup, now)? {
            tables.admit_new_face(&lookup, now)?;
            tables.note_face(&lookup.peer, now);
        }
        let account = Self::account(&mut tables, &mut lookup, face, now);
        account.interests += 1;
        lookup.claim.head.read(components, Span { at: 0, len: components.len() });
        lookup.claim.name(
            SetHash(name.0),
            (0, lifetime_ms, components.len() + INTEREST_OVERHEAD),
            (&lookup.peer, account),
            now,
        );
        if tables.renew(&lookup, now) {
            return Ok(());
        }
        let verdict = if tables.is_enforcing(&lookup, now) { tables.check(&lookup) } else { Ok(()) };
        if verdict.is_err() {
            tables.count_drops(&lookup, 1);
        }
        if verdict.is_ok() || tables.settings.observes_only != 0 {
            tables.add(&mut lookup, now);
        }
        verdict
    }

    /// The forwarder sends a face an Interest, or the Data of a name.
    pub fn on_sent(&mut self, face: FaceKey, data: Option<NameHash>, now: Time) {
        let mut lookup = self.lookup_of(face);
        let mut tables = self.flood_tables.tables();
        tables.note_face(&lookup.peer, now);
        let account = Self::account(&mut tables, &mut lookup, face, now);
        if let Some(name) = data {
            account.data += 1;
            let key = Claim::key_of(SetHash(name.0), &lookup.peer);
            tables.answer(&mut lookup, key, true, now);
        }
    }
}

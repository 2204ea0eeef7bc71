//! The tables in which the programs count pending Interests, as the flooding defences see them.

use std::mem::offset_of;

use ndn_xdp_common::{
    pit::{Account, AccountSet, Holding, Limit, Meters, Newcomers, Peer, PitEntry, PitEntrySet, SenderSet},
    time::Time,
};
use ndn_xdp_core::defence::flooding::{FloodTables, Holder};

use super::{
    Result,
    memory::{Source, Volatile},
};

/// A clone has the same tables.
#[derive(Clone)]
pub struct KernelFloodTables {
    meters: Volatile<Meters>,
    senders: Volatile<SenderSet>,
    accounts: Volatile<Account>,
    entries: Volatile<PitEntry>,
    limits: Volatile<Limit>,
}

impl KernelFloodTables {
    pub(super) fn open(source: Source<'_>, entry_sets: usize) -> Result<Self> {
        Ok(Self {
            meters: Volatile::open(source, "METERS", 1)?,
            senders: Volatile::open(source, "SENDERS", SenderSet::COUNT as usize)?,
            accounts: Volatile::open(source, "ACCOUNTS", AccountSet::COUNT as usize * AccountSet::WAYS)?,
            entries: Self::open_entries(source, entry_sets)?,
            limits: Volatile::open(source, "LIMITS", Limit::COUNT as usize)?,
        })
    }

    pub(super) fn open_entries(source: Source<'_>, sets: usize) -> Result<Volatile<PitEntry>> {
        Volatile::open(source, "PENDING", PitEntrySet::WAYS * sets)
    }

    /// Changes to a larger table of entries, and carries over what is pending.
    pub fn move_entries_to(&mut self, entries: Volatile<PitEntry>, now: Time) {
        let old = self.clone();
        self.entries = entries;
        old.visit_entries(now, |entry| self.insert_entry(entry, now));
    }

    /// Carries over the known faces, the accounts and what is pending. The next scan finds the rest.
    pub fn inherit(&mut self, old: &Self, now: Time) {
        self.senders.copy_from(&old.senders);
        self.set_correction(old.correction(), 0);
        for (place, account) in old.accounts() {
            self.write_account(place, account);
        }
        old.visit_entries(now, |entry| self.insert_entry(entry, now));
    }

    /// Gives its place. The accounts of several ports become one.
    pub(super) fn insert_account(&mut self, peer: &Peer, mut account: Account, now: Time) -> usize {
        let first = (peer.neighbour as u32 % AccountSet::COUNT) as usize * AccountSet::WAYS;
        let set = AccountSet(std::array::from_fn(|way| self.accounts.read(first + way)));
        account.key.peer = peer.neighbour;
        if let Some(other) = set.find(peer).map(|way| set.0[way]) {
            account.is_established |= other.is_established;
            account.opened = account.opened.min(other.opened);
        }
        let place = first + set.find(peer).unwrap_or_else(|| set.vacancy(now));
        self.write_account(place, account);
        place
    }

    fn write_account(&mut self, place: usize, mut account: Account) {
        account.holding.limit_index = 0;
        self.accounts.write_field(place, 0, account);
        // So that the interface's newcomers are counted.
        let iface = offset_in_meters(Holder::Newcomers(Meters::iface_of(account.key.ifindex)));
        self.meters.write_field(0, iface + offset_of!(Newcomers, ifindex), u64::from(account.key.ifindex));
    }

    pub(super) fn insert_entry(&mut self, entry: &PitEntry, now: Time) {
        let first = entry.key as usize % (self.entries.len() / PitEntrySet::WAYS) * PitEntrySet::WAYS;
        let way = PitEntrySet(std::array::from_fn(|way| self.entries.read(first + way))).vacancy(now);
        self.entries.write_field(first + way, 0, *entry);
    }

    /// The forwarder has a face for the peer, so it is no new address.
    pub fn note_face(&mut self, peer: &Peer, now: Time) {
        let place = (peer.face as u32 % SenderSet::COUNT) as usize;
        let mut set = self.senders.read(place);
        set.entry(peer.face, now).note_face(now);
        self.senders.write_field(place, 0, set);
    }

    pub fn set_unseen(&mut self, place: usize, is_unseen: bool) {
        self.accounts.write_field(place, offset_of!(Account, is_unseen), u64::from(is_unseen));
    }

    pub fn set_starting_until(&mut self, until: Time) {
        self.meters.write_field(0, offset_of!(Meters, starting_until), until);
    }

    fn write_word(&mut self, holder: Holder, field: usize, word: u64) {
        match holder {
            Holder::Neighbour(place) => self.accounts.write_field(place, offset_of!(Account, holding) + field, word),
            _ => self.meters.write_field(0, offset_in_meters(holder) + field, word),
        }
    }
}

/// The offset of a holding that is no account's. That of newcomers is their first field.
fn offset_in_meters(holder: Holder) -> usize {
    const _: () = assert!(offset_of!(Newcomers, holding) == 0);
    match holder {
        Holder::Newcomers(place) => offset_of!(Meters, ifaces) + place * size_of::<Newcomers>(),
        _ => offset_of!(Meters, total),
    }
}

impl FloodTables for KernelFloodTables {
    fn newcomers(&self) -> Vec<(usize, Newcomers)> {
        let read = |place| (place, self.meters.read_field::<Newcomers>(0, offset_in_meters(Holder::Newcomers(place))));
        (0..Meters::IFACES).map(read).filter(|(_, iface)| iface.ifindex != 0).collect()
    }

    fn accounts(&self) -> Vec<(usize, Account)> {
        let is_open = |&place: &usize| self.accounts.read_field::<u32>(place, offset_of!(Account, key.ifindex)) != 0;
        // A set fills from its first way, so most of an empty table need not be read.
        let sets = (0..self.accounts.len()).step_by(AccountSet::WAYS);
        let open = sets.flat_map(|first| (first..first + AccountSet::WAYS).take_while(is_open));
        open.map(|place| (place, self.accounts.read(place))).collect()
    }

    fn holding(&self, holder: Holder) -> Holding {
        match holder {
            Holder::Neighbour(place) => self.accounts.read_field(place, offset_of!(Account, holding)),
            _ => self.meters.read_field(0, offset_in_meters(holder)),
        }
    }

    fn visit_entries(&self, since: Time, mut visit: impl FnMut(&PitEntry)) {
        let recent = (0..self.entries.len())
            .filter(|&place| self.entries.read_field::<Time>(place, offset_of!(PitEntry, ends)) > since);
        recent.for_each(|place| visit(&self.entries.read(place)));
    }

    fn expire(&mut self, holder: Holder, expired: u64) {
        self.write_word(holder, offset_of!(Holding, expired), expired);
    }

    fn set_limit(&mut self, holder: Holder, place: usize, limit: &Limit) {
        self.limits.write_field(place, 0, *limit);
        self.write_word(holder, offset_of!(Holding, limit_index), place as u64);
    }

    fn correction(&self) -> i64 {
        self.meters.read_field(0, offset_of!(Meters, correction))
    }

    fn set_correction(&mut self, correction: i64, uncounted: u64) {
        self.meters.write_field(0, offset_of!(Meters, uncounted), uncounted);
        self.meters.write_field(0, offset_of!(Meters, correction), correction);
    }

    fn set_lease(&mut self, until: Time) {
        self.meters.write_field(0, offset_of!(Meters, until), until);
    }
}

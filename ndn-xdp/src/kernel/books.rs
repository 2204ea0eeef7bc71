//! The tables in which the programs count pending Interests, as the flooding defences see them.

use std::mem::offset_of;

use bytemuck::Zeroable;
use ndn_xdp_common::{
    flood::{Account, AccountSet, Entry, Holding, Meters, Probation, Restraint},
    hash::Secret,
    layout::Time,
};

use super::{
    Result,
    memory::{Source, Volatile},
    released,
};
use crate::defence::flooding::{Books, Holder};

pub struct KernelBooks {
    meters: Volatile<Meters>,
    accounts: Volatile<Account>,
    entries: Volatile<Entry>,
    restraints: Volatile<Restraint>,
}

impl KernelBooks {
    pub(super) fn open(source: Source<'_>, entry_sets: usize) -> Result<Self> {
        Ok(Self {
            meters: Volatile::open(source, "METERS", 1)?,
            accounts: Volatile::open(source, "ACCOUNTS", AccountSet::COUNT as usize * AccountSet::WAYS)?,
            entries: Volatile::open(source, "PENDING", 2 * entry_sets)?,
            restraints: Volatile::open(source, "RESTRAINTS", Restraint::COUNT as usize)?,
        })
    }

    /// Faces stay established. What is pending is carried over only to a table of the same size.
    pub fn inherit(&mut self, old: &Self) {
        self.meters.copy_from(&old.meters);
        self.accounts.copy_from(&old.accounts);
        self.entries.copy_from(&old.entries);
        self.restraints.copy_from(&old.restraints);
    }

    /// Moves each account that was inherited from layout 1 to the place of its new key, with what it has pending.
    pub fn rekey(&mut self, secret: &Secret) {
        let accounts = self.accounts();
        // An entry whose account finds no place counts for none.
        let mut new_places = vec![u16::MAX; self.accounts.len()];
        accounts.iter().for_each(|&(place, _)| self.accounts.write_field(place, 0, Account::zeroed()));
        for (old_place, mut account) in accounts {
            account.key = released::rekey(&account.key, account.peer, account.local, secret);
            let first = AccountSet::place(&account.key, secret) as usize * AccountSet::WAYS;
            if let Some(place) = (first..first + AccountSet::WAYS).find(|&it| self.accounts.read(it).key.ifindex == 0) {
                self.accounts.write_field(place, 0, account);
                new_places[old_place] = place as u16;
            }
        }
        for place in 0..self.entries.len() {
            let old_place: u16 = self.entries.read_field(place, offset_of!(Entry, account));
            let new_place = new_places.get(usize::from(old_place)).copied().unwrap_or(u16::MAX);
            self.entries.write_field(place, offset_of!(Entry, account), new_place);
        }
    }

    fn write_word(&mut self, holder: Holder, field: usize, word: u64) {
        match holder {
            Holder::Face(place) => self.accounts.write_field(place, offset_of!(Account, holding) + field, word),
            _ => self.meters.write_field(0, offset_in_meters(holder) + field, word),
        }
    }
}

fn offset_in_meters(holder: Holder) -> usize {
    match holder {
        Holder::Newcomers(place) => {
            offset_of!(Meters, links) + place * size_of::<Probation>() + offset_of!(Probation, holding)
        }
        _ => offset_of!(Meters, total),
    }
}

impl Books for KernelBooks {
    fn meters(&self) -> Box<Meters> {
        Box::new(self.meters.read(0))
    }

    fn accounts(&self) -> Vec<(usize, Account)> {
        let open = (0..self.accounts.len())
            .filter(|&place| self.accounts.read_field::<u32>(place, offset_of!(Account, key.ifindex)) != 0);
        open.map(|place| (place, self.accounts.read(place))).collect()
    }

    fn holding(&self, holder: Holder) -> Holding {
        match holder {
            Holder::Face(place) => self.accounts.read_field(place, offset_of!(Account, holding)),
            _ => self.meters.read_field(0, offset_in_meters(holder)),
        }
    }

    fn visit_entries(&self, since: Time, mut visit: impl FnMut(&Entry)) {
        let recent = (0..self.entries.len())
            .filter(|&place| self.entries.read_field::<Time>(place, offset_of!(Entry, ends)) > since);
        recent.for_each(|place| visit(&self.entries.read(place)));
    }

    fn write_off(&mut self, holder: Holder, written_off: u64) {
        self.write_word(holder, offset_of!(Holding, written_off), written_off);
    }

    fn restrain(&mut self, holder: Holder, place: usize, restraint: &Restraint) {
        self.restraints.write_field(place, 0, *restraint);
        self.write_word(holder, offset_of!(Holding, restraint), place as u64);
    }

    fn set_lease(&mut self, until: Time) {
        self.meters.write_field(0, offset_of!(Meters, until), until);
    }
}

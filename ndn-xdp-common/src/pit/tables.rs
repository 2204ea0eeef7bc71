//! What the shadow PIT does on an incoming Interest and on outgoing Data. The programs and the simulator
//! both take these, on tables of their own.

use bytemuck::{Pod, Zeroable};

use super::{
    account::{Account, AccountSet},
    claim::Claim,
    entry::PitEntrySet,
    limits::{FloodSettings, Holding, Limit, Meters},
    sender::{Peer, SenderSet},
};
use crate::{
    barrier::{opaque_index, verifier_barrier},
    reason::{Reason, require},
    time::Time,
};

/// An address that has asked this often is taken for real while the PIT has room.
const PERSISTENT_ASKS: u64 = 3;

pub trait Table<T> {
    fn at(&mut self, place: u32) -> Option<&mut T>;
}

impl<T> Table<T> for &mut [T] {
    fn at(&mut self, place: u32) -> Option<&mut T> {
        self.get_mut(place as usize)
    }
}

/// What the steps know of one frame.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PitLookup {
    pub peer: Peer,
    /// The place of the peer's account.
    pub account: usize,
    asks: u64,
    pub claim: Claim,
    /// Unlike the rest, it lasts from frame to frame: what this CPU has yet to add to the total.
    uncounted: i64,
}

pub struct PitTables<'a, S, A, E, R> {
    pub settings: &'a FloodSettings,
    pub meters: &'a mut Meters,
    pub senders: S,
    pub accounts: A,
    pub entries: E,
    pub limits: R,
}

#[inline(always)]
fn account_at(accounts: &mut impl Table<AccountSet>, place: usize) -> Option<&mut Account> {
    Some(&mut accounts.at((place / AccountSet::WAYS) as u32)?.0[opaque_index(place) % AccountSet::WAYS])
}

#[inline(always)]
fn limit_of<'a>(limits: &'a mut impl Table<Limit>, holding: &Holding) -> Option<&'a mut Limit> {
    if holding.limit_index == 0 { None } else { limits.at(holding.limit_index as u32) }
}

impl<S, A, E, R> PitTables<'_, S, A, E, R>
where
    S: Table<SenderSet>,
    A: Table<AccountSet>,
    E: Table<PitEntrySet>,
    R: Table<Limit>,
{
    /// Notes an arriving frame. False if the forwarder would have to open a face for it, so that it needs
    /// [`Self::admit_new_face`]. Fails if its address has just been refused.
    #[inline(always)]
    pub fn has_face(&mut self, lookup: &mut PitLookup, now: Time) -> Result<bool, Reason> {
        let Some(set) = self.senders.at(lookup.peer.opener as u32 & self.settings.sender_mask) else { return Ok(true) };
        let sender = set.entry(lookup.peer.opener, now);
        let is_new_request = sender.ask(now);
        lookup.asks = sender.asks();
        require(sender.has_face() || is_new_request || now >= self.meters.until, Reason::NewFace)?;
        Ok(sender.has_face())
    }

    /// If this succeeds, call [`Self::note_face`].
    #[inline(always)]
    pub fn admit_new_face(&mut self, lookup: &PitLookup, now: Time) -> Result<(), Reason> {
        let peer = &lookup.peer;
        let meters = &mut *self.meters;
        if self.settings.has_shares == 0 || now >= meters.until || peer.is_group != 0 && peer.transport == 0 {
            return Ok(());
        }
        let kind = opaque_index(usize::from(peer.transport != 0)) % 2;
        let iface = &mut meters.ifaces[Meters::iface_of(peer.ifindex)];
        let price = &self.settings.face_prices[kind];
        if now < meters.starting_until && iface.rations[kind].admits_at_start_up(price, now) {
            return Ok(());
        }
        let accounts = self.accounts.at(peer.neighbour as u32 & self.settings.account_mask);
        let host = accounts.and_then(|set| Some(&mut set.0[opaque_index(set.find(peer)?) % AccountSet::WAYS]));
        let has_port = host.is_none_or(|host| price.admits_port(&mut host.ports, now));
        verifier_barrier(iface);
        let is_admitted = has_port && iface.rations[kind].admits(lookup.asks, price, now);
        iface.ifindex = peer.ifindex.into();
        let is_deferred = has_port && iface.rations[kind].only_defers(lookup.asks, price, now);
        iface.refused_addresses += u64::from(!is_admitted && !is_deferred);
        require(is_admitted, Reason::NewFace)
    }

    /// The forwarder has a face for the peer, or is about to.
    #[inline(always)]
    pub fn note_face(&mut self, peer: &Peer, now: Time) {
        if let Some(set) = self.senders.at(peer.opener as u32 & self.settings.sender_mask) {
            set.entry(peer.opener, now).note_face(now);
        }
    }

    /// Fills the lookup's `account`, if the peer has one.
    #[inline(always)]
    pub fn find_account(&mut self, lookup: &mut PitLookup) -> bool {
        let set = lookup.peer.neighbour as u32 & self.settings.account_mask;
        let way = self.accounts.at(set).and_then(|accounts| accounts.find(&lookup.peer));
        way.map(|way| lookup.account = set as usize * AccountSet::WAYS + way).is_some()
    }

    /// The same for a peer that has none.
    #[inline(always)]
    pub fn open_account(&mut self, lookup: &mut PitLookup, now: Time) -> Option<&mut Account> {
        let set = lookup.peer.neighbour as u32 & self.settings.account_mask;
        lookup.account = set as usize * AccountSet::WAYS + self.accounts.at(set)?.vacancy(now);
        let account = account_at(&mut self.accounts, lookup.account)?;
        account.open(&lookup.peer, now);
        Some(account)
    }

    #[inline(always)]
    pub fn account(&mut self, lookup: &PitLookup) -> Option<&mut Account> {
        account_at(&mut self.accounts, lookup.account)
    }

    /// True if the claim is a retransmission, which costs the PIT nothing and is never refused.
    #[inline(always)]
    pub fn renew(&mut self, lookup: &PitLookup, now: Time) -> bool {
        let set = self.entries.at((lookup.claim.key & self.settings.entry_mask) as u32);
        set.is_some_and(|set| set.renew(&lookup.claim, now))
    }

    /// Whether [`Self::check`] can fail at all.
    #[inline(always)]
    pub fn is_enforcing(&self, lookup: &PitLookup, now: Time) -> bool {
        now < self.meters.until
            && (self.settings.has_shares == 0
                || self.meters.pit_size(lookup.claim.is_long_lived) >= self.settings.pressure_mark())
    }

    /// Whether the claim may be added, while [`Self::is_enforcing`].
    #[inline(always)]
    pub fn check(&mut self, lookup: &PitLookup) -> Result<(), Reason> {
        let settings = self.settings;
        let total = self.meters.pit_size(lookup.claim.is_long_lived);
        let Some(account) = account_at(&mut self.accounts, lookup.account) else { return Ok(()) };
        let own = account.holding.pending();
        if settings.has_shares == 0 {
            let limit = limit_of(&mut self.limits, &account.holding);
            return require(limit.is_none_or(|limit| own < limit.max_pending), Reason::OverLimit);
        }
        let is_real =
            account.is_established != 0 || lookup.asks >= PERSISTENT_ASKS && settings.has_room_for_class(0, total);
        let newcomers = &self.meters.ifaces[Meters::iface_of(account.key.ifindex)].holding;
        let (holding, refusal) =
            if account.is_newcomer() { (newcomers, Reason::Probation) } else { (&account.holding, Reason::OverShare) };
        if is_real && own < FloodSettings::FLOOR || settings.is_within_share(holding.pending(), total) {
            return Ok(());
        }
        let limit = limit_of(&mut self.limits, holding).ok_or(refusal)?;
        let class = &limit.classes[limit.class_of(&lookup.claim.head)];
        require(settings.has_room_for_class(class.cost, total), refusal)
    }

    #[inline(always)]
    pub fn count_drops(&mut self, lookup: &PitLookup, count: u64) {
        if let Some(account) = account_at(&mut self.accounts, lookup.account) {
            account.drops += count;
            self.meters.ifaces[Meters::iface_of(account.key.ifindex)].drops += count * u64::from(account.is_newcomer());
        }
    }

    #[inline(always)]
    fn change_total(&mut self, lookup: &mut PitLookup, change: i64) {
        lookup.uncounted += change;
        if lookup.uncounted >= self.settings.total_step {
            self.meters.total.admitted += core::mem::take(&mut lookup.uncounted) as u64;
        } else if -lookup.uncounted >= self.settings.total_step {
            self.meters.total.answered += -core::mem::take(&mut lookup.uncounted) as u64;
        }
    }

    /// Counts a claim that goes to the forwarder.
    #[inline(always)]
    pub fn add(&mut self, lookup: &mut PitLookup, now: Time) -> Option<()> {
        self.change_total(lookup, 1);
        let claim = &lookup.claim;
        self.entries.at((claim.key & self.settings.entry_mask) as u32)?.add(claim, lookup.account, now);
        verifier_barrier(self.meters);
        let account = account_at(&mut self.accounts, lookup.account)?;
        account.nameless += claim.is_nameless;
        account.holding.admitted += 1;
        let iface = &mut self.meters.ifaces[Meters::iface_of(account.key.ifindex)];
        let holding = if account.is_newcomer() {
            iface.ifindex = account.key.ifindex.into();
            iface.holding.admitted += 1;
            &iface.holding
        } else {
            &account.holding
        };
        if let Some(limit) = limit_of(&mut self.limits, holding) {
            limit.classes[limit.class_of(&claim.head)].cost += 1;
        }
        Some(())
    }

    /// Counts Data or a Nack for `key`. Gives nothing if nothing is pending under it.
    #[inline(always)]
    pub fn answer(&mut self, lookup: &mut PitLookup, key: u64, is_data: bool, now: Time) -> Option<()> {
        let entry = self.entries.at((key & self.settings.entry_mask) as u32)?.find(key, now)?;
        let weight = entry.answer(is_data, now);
        let head = entry.head();
        self.change_total(lookup, -(weight as i64));
        let account = account_at(&mut self.accounts, lookup.account)?;
        account.holding.answered += weight;
        let iface = &mut self.meters.ifaces[Meters::iface_of(account.key.ifindex)];
        let holding = if account.is_newcomer() {
            iface.holding.answered += weight;
            &iface.holding
        } else {
            &account.holding
        };
        if let Some(limit) = limit_of(&mut self.limits, holding) {
            let class = &mut limit.classes[limit.class_of(&head)];
            class.cost = class.cost.saturating_sub(weight);
        }
        verifier_barrier(account);
        if is_data {
            account.count_answer(now);
        }
        Some(())
    }
}

//! The steps by which a frame is charged to its neighbour, and an answer credited. The programs and the simulator
//! both take these, on tables of their own.

use bytemuck::{Pod, Zeroable};

use super::{Account, AccountSet, Claim, EntrySet, Holding, Meters, Peer, Restraint, SenderSet, Settings};
use crate::{
    Outcome,
    layout::Time,
    wire::{forget, hidden, require},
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
pub struct Charge {
    pub peer: Peer,
    /// The place of the peer's account.
    pub account: usize,
    asks: u64,
    pub claim: Claim,
}

pub struct Tables<'a, S, A, E, R> {
    pub settings: &'a Settings,
    pub meters: &'a mut Meters,
    pub senders: S,
    pub accounts: A,
    pub entries: E,
    pub restraints: R,
}

#[inline(always)]
fn account_at(accounts: &mut impl Table<AccountSet>, place: usize) -> Option<&mut Account> {
    Some(&mut accounts.at((place / AccountSet::WAYS) as u32)?.0[hidden(place) % AccountSet::WAYS])
}

#[inline(always)]
fn restraint_of<'a>(restraints: &'a mut impl Table<Restraint>, holding: &Holding) -> Option<&'a mut Restraint> {
    if holding.restraint == 0 { None } else { restraints.at(holding.restraint as u32) }
}

impl<S, A, E, R> Tables<'_, S, A, E, R>
where
    S: Table<SenderSet>,
    A: Table<AccountSet>,
    E: Table<EntrySet>,
    R: Table<Restraint>,
{
    /// Notes an arriving frame. False if the forwarder would have to open a face for it, so that it needs
    /// [`Self::admit_new_face`]. Fails if its address has just been refused.
    #[inline(always)]
    pub fn has_face(&mut self, charge: &mut Charge, now: Time) -> Result<bool, Outcome> {
        let Some(set) = self.senders.at(charge.peer.opener as u32 & self.settings.sender_mask) else { return Ok(true) };
        let sender = set.entry(charge.peer.opener, now);
        let is_new_request = sender.ask(now);
        charge.asks = sender.asks();
        require(sender.has_face() || is_new_request || now >= self.meters.until, Outcome::NewFace)?;
        Ok(sender.has_face())
    }

    /// If this succeeds, call [`Self::note_face`].
    #[inline(always)]
    pub fn admit_new_face(&mut self, charge: &Charge, now: Time) -> Result<(), Outcome> {
        let (peer, meters) = (&charge.peer, &mut *self.meters);
        if self.settings.has_shares == 0 || now >= meters.until || peer.is_group != 0 && peer.carrier == 0 {
            return Ok(());
        }
        let kind = hidden(usize::from(peer.carrier != 0)) % 2;
        let (link, price) = (&mut meters.links[Meters::link_of(peer.ifindex)], &self.settings.face_prices[kind]);
        if now < meters.starting_until && link.rations[kind].admits_at_start_up(price, now) {
            return Ok(());
        }
        let accounts = self.accounts.at(peer.neighbour as u32 & self.settings.account_mask);
        let host = accounts.and_then(|set| Some(&mut set.0[hidden(set.find(peer)?) % AccountSet::WAYS]));
        let has_port = host.is_none_or(|host| price.admits_port(&mut host.ports, now));
        forget(link);
        let is_admitted = has_port && link.rations[kind].admits(charge.asks, price, now);
        link.ifindex = peer.ifindex.into();
        let is_deferred = has_port && link.rations[kind].only_defers(charge.asks, price, now);
        link.refused_addresses += u64::from(!is_admitted && !is_deferred);
        require(is_admitted, Outcome::NewFace)
    }

    /// The forwarder has a face for the peer, or is about to.
    #[inline(always)]
    pub fn note_face(&mut self, peer: &Peer, now: Time) {
        if let Some(set) = self.senders.at(peer.opener as u32 & self.settings.sender_mask) {
            set.entry(peer.opener, now).note_face(now);
        }
    }

    /// Fills the charge's `account`, if the peer has one.
    #[inline(always)]
    pub fn find_account(&mut self, charge: &mut Charge) -> bool {
        let set = charge.peer.neighbour as u32 & self.settings.account_mask;
        let way = self.accounts.at(set).and_then(|accounts| accounts.find(&charge.peer));
        way.map(|way| charge.account = set as usize * AccountSet::WAYS + way).is_some()
    }

    /// The same for a peer that has none.
    #[inline(always)]
    pub fn open_account(&mut self, charge: &mut Charge, now: Time) -> Option<&mut Account> {
        let set = charge.peer.neighbour as u32 & self.settings.account_mask;
        charge.account = set as usize * AccountSet::WAYS + self.accounts.at(set)?.vacancy(now);
        let account = account_at(&mut self.accounts, charge.account)?;
        account.open(&charge.peer, now);
        Some(account)
    }

    #[inline(always)]
    pub fn account(&mut self, charge: &Charge) -> Option<&mut Account> {
        account_at(&mut self.accounts, charge.account)
    }

    /// True if the claim is a retransmission, which costs the PIT nothing and is never refused.
    #[inline(always)]
    pub fn renew(&mut self, charge: &Charge, now: Time) -> bool {
        let set = self.entries.at((charge.claim.key & self.settings.entry_mask) as u32);
        set.is_some_and(|set| set.renew(&charge.claim, now))
    }

    /// Whether [`Self::check`] can fail at all.
    #[inline(always)]
    pub fn is_enforcing(&self, charge: &Charge, now: Time) -> bool {
        now < self.meters.until
            && (self.settings.has_shares == 0 || self.meters.pit_size(&charge.claim) >= self.settings.pressure_mark())
    }

    /// Whether the claim may be added, while [`Self::is_enforcing`].
    #[inline(always)]
    pub fn check(&mut self, charge: &Charge) -> Result<(), Outcome> {
        let (settings, total) = (self.settings, self.meters.pit_size(&charge.claim));
        let Some(account) = account_at(&mut self.accounts, charge.account) else { return Ok(()) };
        let own = account.holding.pending();
        if settings.has_shares == 0 {
            let restraint = restraint_of(&mut self.restraints, &account.holding);
            return require(restraint.is_none_or(|restraint| own < restraint.limit), Outcome::Restrained);
        }
        let is_real =
            account.is_established != 0 || charge.asks >= PERSISTENT_ASKS && settings.has_room_for_class(0, total);
        let newcomers = &self.meters.links[Meters::link_of(account.key.ifindex)].holding;
        let (holding, refusal) = if account.is_newcomer() {
            (newcomers, Outcome::Probation)
        } else {
            (&account.holding, Outcome::OverShare)
        };
        if is_real && own < Settings::FLOOR || settings.is_within_share(holding.pending(), total) {
            return Ok(());
        }
        let restraint = restraint_of(&mut self.restraints, holding).ok_or(refusal)?;
        let class = &restraint.classes[restraint.class_of(&charge.claim.head)];
        require(settings.has_room_for_class(class.cost, total), refusal)
    }

    #[inline(always)]
    pub fn count_drop(&mut self, charge: &Charge) {
        if let Some(account) = account_at(&mut self.accounts, charge.account) {
            account.drops += 1;
            self.meters.links[Meters::link_of(account.key.ifindex)].drops += u64::from(account.is_newcomer());
        }
    }

    /// Counts a claim that goes to the forwarder.
    #[inline(always)]
    pub fn add(&mut self, charge: &Charge, now: Time) -> Option<()> {
        let claim = &charge.claim;
        self.entries.at((claim.key & self.settings.entry_mask) as u32)?.add(claim, charge.account, now);
        forget(self.meters);
        let account = account_at(&mut self.accounts, charge.account)?;
        account.nameless += claim.is_nameless;
        account.holding.admitted += 1;
        self.meters.total.admitted += 1;
        let link = &mut self.meters.links[Meters::link_of(account.key.ifindex)];
        let holding = if account.is_newcomer() {
            link.ifindex = account.key.ifindex.into();
            link.holding.admitted += 1;
            &link.holding
        } else {
            &account.holding
        };
        if let Some(restraint) = restraint_of(&mut self.restraints, holding) {
            restraint.classes[restraint.class_of(&claim.head)].cost += 1;
        }
        Some(())
    }

    /// Counts Data or a Nack for `key`. Gives nothing if nothing is pending under it.
    #[inline(always)]
    pub fn answer(&mut self, charge: &Charge, key: u64, is_data: bool, now: Time) -> Option<()> {
        let entry = self.entries.at((key & self.settings.entry_mask) as u32)?.find(key, now)?;
        let weight = entry.answer(is_data, now);
        let account = account_at(&mut self.accounts, charge.account)?;
        account.holding.answered += weight;
        self.meters.total.answered += weight;
        let link = &mut self.meters.links[Meters::link_of(account.key.ifindex)];
        let holding = if account.is_newcomer() {
            link.holding.answered += weight;
            &link.holding
        } else {
            &account.holding
        };
        if let Some(restraint) = restraint_of(&mut self.restraints, holding) {
            let class = &mut restraint.classes[restraint.class_of(&entry.head())];
            class.cost = class.cost.saturating_sub(weight);
        }
        forget(account);
        if is_data {
            account.count_answer(now);
        }
        Some(())
    }
}

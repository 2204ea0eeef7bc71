//! A shadow of the forwarder's PIT, with an entry for each name and face.

use bytemuck::{Pod, Zeroable};

use super::{Account, Meters, Settings};
use crate::{
    Outcome,
    hash::{NameHash, scramble},
    layout::Time,
    wire::{
        Bytes, Frame, Span, low_bytes,
        lp::{HAS_NACK, HAS_PAYLOAD},
        packet::{CAN_BE_PREFIX, DEFAULT_LIFETIME_MS, MUST_BE_FRESH},
        tlv,
    },
};

/// NFD holds nothing longer than ten days, and a stray fragment for half a second.
const MAX_LIFETIME_MS: u64 = 10 * 24 * 3_600_000;
const FRAGMENT_LIFETIME_MS: u64 = 500;
/// Among an entry's variants, marks one that was retransmitted.
const RENEWED: u8 = 1 << 4;
/// Fragments of packets this far apart may still overtake one another.
const REORDERING: u64 = 4096;

/// The start of a name. Bytes past `len` mean nothing.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub words: [u64; Head::BYTES / 8],
    pub len: usize,
}

impl Head {
    pub const BYTES: usize = 32;

    #[inline(always)]
    pub fn read<B: Bytes + ?Sized>(&mut self, bytes: &B, name: Span) {
        for (index, word) in self.words.iter_mut().enumerate() {
            *word = bytes.word(name.at + 8 * index);
        }
        self.len = name.len;
    }

    #[inline(always)]
    pub fn starts_with(&self, prefix: &Self) -> bool {
        let mut difference = 0;
        for (index, (ours, theirs)) in self.words.iter().zip(&prefix.words).enumerate() {
            difference |= match prefix.len.saturating_sub(8 * index) {
                8.. => ours ^ theirs,
                left => low_bytes(ours ^ theirs, left),
            };
        }
        difference == 0 && prefix.len <= self.len
    }
}

/// What a frame asks the forwarder to hold.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Claim {
    pub key: u64,
    pub expires: Time,
    /// One of four bits: Interests that differ in CanBePrefix or MustBeFresh are apart in the PIT.
    variant: u64,
    size: u64,
    is_nameless: u64,
    pub head: Head,
}

impl Claim {
    #[inline(always)]
    pub fn key_of(name: NameHash, account: &Account) -> u64 {
        name.0 ^ account.salt
    }

    /// The key of a place in the stack of Interests whose names we did not read. Any Data that
    /// answers nothing else answers the top one. `salt` is secret.
    #[inline(always)]
    pub fn nameless_key(height: u64, account: &Account, salt: u64) -> u64 {
        Self::key_of(NameHash(scramble(salt.wrapping_add(height))), account)
    }

    /// For an Interest that was read whole.
    #[inline(always)]
    pub fn name(
        &mut self,
        name: NameHash,
        (flags, lifetime_ms, size): (u64, u64, usize),
        account: &mut Account,
        now: Time,
    ) {
        (self.key, self.variant, self.is_nameless) =
            (Self::key_of(name, account), 1 << (flags & (CAN_BE_PREFIX | MUST_BE_FRESH)), 0);
        (self.expires, self.size) = (Time(now.0 + lifetime_ms.min(MAX_LIFETIME_MS) * 1_000_000), size as u64);
        if flags & CAN_BE_PREFIX != 0 {
            account.prefixes_until = account.prefixes_until.max(self.expires);
        }
    }

    /// For any other frame, whose parse ended in `outcome`. False if it plainly holds no Interest.
    /// `name` is the hash of a name that Data would answer it by, if that was read.
    #[inline(always)]
    pub fn guess(
        &mut self,
        frame: &Frame,
        (outcome, name): (Outcome, Option<NameHash>),
        account: &mut Account,
        salt: u64,
        now: Time,
    ) -> bool {
        let (link, packet) = (&frame.lp, &frame.packet);
        let (mut lifetime_ms, has_link) = (DEFAULT_LIFETIME_MS, link.flags != 0);
        if has_link && link.index != 0 {
            if link.first_sequence().wrapping_sub(account.sequence).wrapping_add(REORDERING) < 2 * REORDERING {
                return false;
            }
            lifetime_ms = FRAGMENT_LIFETIME_MS;
        } else if has_link {
            let is_data = packet.kind == tlv::DATA && outcome != Outcome::Malformed;
            if link.count > 1 && outcome != Outcome::Malformed {
                account.sequence = link.first_sequence();
            }
            if !link.has(HAS_PAYLOAD) || link.has(HAS_NACK) || is_data {
                return false;
            }
            lifetime_ms = if name.is_some() { packet.lifetime_ms } else { packet.lifetime_ms.max(DEFAULT_LIFETIME_MS) };
        }
        let size = frame.envelope.payload.end.saturating_sub(frame.envelope.payload.at);
        if let Some(name) = name {
            self.name(name, (packet.flags, lifetime_ms, size), account, now);
            return true;
        }
        // Data takes whichever is on top, so all in the stack must last alike. A longer one just runs its time.
        let is_stacked = lifetime_ms == DEFAULT_LIFETIME_MS;
        self.name(NameHash(0), (0, lifetime_ms, size), account, now);
        self.key = Self::nameless_key(if is_stacked { account.nameless } else { !account.interests }, account, salt);
        self.is_nameless = is_stacked.into();
        true
    }
}

/// Once it is answered or has expired, it stays for the agent to learn from until its place is needed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    pub(crate) key: u64,
    pub born: Time,
    /// When it expires, or was answered.
    pub ends: Time,
    /// Its place in the table of accounts.
    pub account: u16,
    pub size: u16,
    pub name_len: u8,
    /// None once it is answered.
    pub(crate) variants: u8,
    pub is_on_probation: u8,
    pub has_data: u8,
    pub name: [u64; Head::BYTES / 8],
}

impl Entry {
    /// The PIT entries that it stands for, unless it has expired.
    #[inline(always)]
    pub fn weight(&self) -> u64 {
        // A table of the number of bits in each of 0 to 15.
        0x4332_3221_3221_2110 >> (4 * (self.variants & 15)) & 15
    }

    #[inline(always)]
    fn is_pending(&self, now: Time) -> bool {
        self.variants != 0 && now < self.ends
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct EntrySet(pub [Entry; 2]);

impl EntrySet {
    #[inline(always)]
    fn find(&mut self, key: u64, now: Time) -> Option<&mut Entry> {
        self.0.iter_mut().find(|entry| entry.key == key && entry.is_pending(now))
    }

    /// True if the claim is a retransmission, which costs the PIT nothing.
    #[inline(always)]
    pub fn renew(&mut self, claim: &Claim, now: Time) -> bool {
        let entry = self
            .find(claim.key, now)
            .filter(|entry| u64::from(entry.variants) & claim.variant != 0 && claim.is_nameless == 0);
        entry
            .map(|entry| (entry.ends, entry.variants) = (entry.ends.max(claim.expires), entry.variants | RENEWED))
            .is_some()
    }

    /// Counts a claim that was admitted. `place` is the account's.
    #[inline(always)]
    pub fn add(&mut self, claim: &Claim, (account, place): (&mut Account, usize), meters: &mut Meters, now: Time) {
        let is_on_probation = account.is_established == 0;
        account.nameless += claim.is_nameless;
        account.holding.admitted += 1;
        meters.total.admitted += 1;
        let link = &mut meters.links[Meters::link_of(account)];
        link.holding.admitted += u64::from(is_on_probation);
        if let Some(entry) = self.find(claim.key, now) {
            (entry.variants, entry.ends) = (entry.variants | claim.variant as u8, entry.ends.max(claim.expires));
            return;
        }
        // An answered entry has ended in the past, like one that has expired.
        let [first, second] = &mut self.0;
        let entry = if first.ends <= second.ends { first } else { second };
        (entry.key, entry.born, entry.ends, entry.name) = (claim.key, now, claim.expires, claim.head.words);
        (entry.account, entry.size, entry.name_len) = (place as u16, claim.size as u16, claim.head.len.min(255) as u8);
        (entry.variants, entry.is_on_probation, entry.has_data) = (claim.variant as u8, is_on_probation.into(), 0);
    }

    /// Counts Data or a Nack for `key`. False if nothing is pending under it.
    #[inline(always)]
    pub fn answer(
        &mut self,
        key: u64,
        is_data: bool,
        account: &mut Account,
        meters: &mut Meters,
        settings: &Settings,
        now: Time,
    ) -> bool {
        let Some(entry) = self.find(key, now) else { return false };
        // A Nack may be for the duplicate alone, and leave the first in the PIT.
        if !is_data && entry.variants & RENEWED != 0 {
            return true;
        }
        let (weight, link) = (entry.weight(), &mut meters.links[Meters::link_of(account)]);
        account.holding.answered += weight;
        meters.total.answered += weight;
        link.holding.answered += weight * u64::from(entry.is_on_probation);
        (entry.variants, entry.ends, entry.has_data) = (0, now, is_data.into());
        if is_data {
            account.count_answer(now);
            if core::mem::take(&mut account.owes_token) != 0 {
                link.refund(now, settings);
            }
        }
        true
    }
}

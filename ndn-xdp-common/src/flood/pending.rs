//! A shadow of the forwarder's PIT, with an entry for each name and face.

use bytemuck::{Pod, Zeroable};

use super::{Account, Peer};
use crate::{
    Outcome,
    hash::{NameHash, scramble},
    layout::Time,
    wire::{
        Bytes, Frame, Span, hidden,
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

    /// It may end within a component.
    pub fn bytes(&self) -> &[u8] {
        &bytemuck::bytes_of(&self.words)[..self.len.min(Self::BYTES)]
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
    pub(super) is_nameless: u64,
    /// Whether its lifetime is longer than we trust.
    pub(super) is_long_lived: u64,
    pub head: Head,
}

impl Claim {
    #[inline(always)]
    pub fn key_of(name: NameHash, peer: &Peer) -> u64 {
        name.0 ^ peer.salt()
    }

    /// The key of a place in the stack of Interests whose names we did not read. Any Data that
    /// answers nothing else answers the top one.
    #[inline(always)]
    pub fn nameless_key(height: u64, peer: &Peer) -> u64 {
        scramble(peer.neighbour.wrapping_add(height))
    }

    /// For an Interest that was read whole.
    #[inline(always)]
    pub fn name(
        &mut self,
        name: NameHash,
        (flags, lifetime_ms, size): (u64, u64, usize),
        (peer, account): (&Peer, &mut Account),
        now: Time,
    ) {
        (self.key, self.variant, self.is_nameless) =
            (Self::key_of(name, peer), 1 << (flags & (CAN_BE_PREFIX | MUST_BE_FRESH)), 0);
        (self.expires, self.size) = (Time(now.0 + lifetime_ms.min(MAX_LIFETIME_MS) * 1_000_000), size as u64);
        self.is_long_lived = account.note_lifetime(self.expires.0 - now.0, now).into();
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
        (peer, account): (&Peer, &mut Account),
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
            self.name(name, (packet.flags, lifetime_ms, size), (peer, account), now);
            return true;
        }
        // Data takes whichever is on top, so all in the stack must last alike. A longer one just runs its time.
        let is_stacked = lifetime_ms == DEFAULT_LIFETIME_MS;
        self.name(NameHash(0), (0, lifetime_ms, size), (peer, account), now);
        self.key = Self::nameless_key(if is_stacked { account.nameless } else { !account.interests }, peer);
        self.is_nameless = is_stacked.into();
        true
    }
}

/// Once it is answered or has expired, it stays for the agent to learn from until its place is needed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    pub key: u64,
    /// When its Interest last came.
    pub born: Time,
    /// When it expires, or was answered.
    pub ends: Time,
    /// Its place in the table of accounts.
    pub account: u16,
    pub size: u16,
    pub name_len: u8,
    /// None once it is answered.
    pub(crate) variants: u8,
    pub(crate) spare: u8,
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

    /// The same for all faces' entries that the forwarder aggregates with this one.
    pub fn aggregate(&self) -> u64 {
        self.key >> 32 << 4 | u64::from(self.variants & 15)
    }

    #[inline(always)]
    pub fn head(&self) -> Head {
        Head { words: self.name, len: self.name_len.into() }
    }

    #[inline(always)]
    pub fn is_pending(&self, now: Time) -> bool {
        self.variants != 0 && now < self.ends
    }

    /// Gives the PIT entries that the answer ends.
    #[inline(always)]
    pub(super) fn answer(&mut self, is_data: bool, now: Time) -> u64 {
        // A Nack may be for the duplicate or for one variant alone, and leave the rest in the PIT.
        if !is_data && (self.variants & RENEWED != 0 || self.weight() > 1) {
            return 0;
        }
        let weight = self.weight();
        self.variants = 0;
        self.ends = now;
        self.has_data = is_data.into();
        weight
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct EntrySet(pub [Entry; EntrySet::WAYS]);

impl EntrySet {
    pub const WAYS: usize = 4;

    #[inline(always)]
    pub(super) fn find(&mut self, key: u64, now: Time) -> Option<&mut Entry> {
        let way = self.0.iter().position(|entry| entry.key == key && entry.is_pending(now))?;
        Some(&mut self.0[hidden(way) % Self::WAYS])
    }

    /// The entry that ended first, or else the oldest. An answered one has ended, like one that has expired.
    #[inline(always)]
    pub fn vacancy(&self, now: Time) -> usize {
        let rank = |entry: &Entry| if entry.ends <= now { entry.ends.0 >> 3 } else { 1 << 61 | entry.born.0 >> 3 };
        let way = self.0.iter().zip(0..).map(|(entry, way)| rank(entry) << 2 | way).fold(u64::MAX, u64::min);
        hidden(way as usize) % Self::WAYS
    }

    #[inline(always)]
    pub(super) fn renew(&mut self, claim: &Claim, now: Time) -> bool {
        let Some(entry) = self.find(claim.key, now) else { return false };
        let is_same = u64::from(entry.variants) & claim.variant != 0 && claim.is_nameless == 0;
        if is_same {
            entry.ends = entry.ends.max(claim.expires);
            entry.born = now;
            entry.variants |= RENEWED;
        }
        is_same
    }

    #[inline(always)]
    pub(super) fn add(&mut self, claim: &Claim, account: usize, now: Time) {
        if let Some(entry) = self.find(claim.key, now) {
            entry.ends = entry.ends.max(claim.expires);
            entry.born = now;
            entry.variants |= claim.variant as u8;
            return;
        }
        self.0[self.vacancy(now)] = Entry {
            key: claim.key,
            born: now,
            ends: claim.expires,
            account: account as u16,
            size: claim.size as u16,
            name_len: claim.head.len.min(255) as u8,
            variants: claim.variant as u8,
            spare: 0,
            has_data: 0,
            name: claim.head.words,
        };
    }
}

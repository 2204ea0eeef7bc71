//! What an arriving frame will add to the forwarder's PIT, as far as we can read or guess it.

use bytemuck::{Pod, Zeroable};

use super::{account::Account, head::Head, sender::Peer};
use crate::{
    hash::scramble,
    reason::Reason,
    set_hash::SetHash,
    time::Time,
    wire::{
        Frame,
        lp::{HAS_NACK, HAS_PAYLOAD},
        packet::{CAN_BE_PREFIX, DEFAULT_LIFETIME_MS, MUST_BE_FRESH},
        tlv,
    },
};

/// NFD holds nothing longer than ten days, and a stray fragment for half a second.
const MAX_LIFETIME_MS: u64 = 10 * 24 * 3_600_000;
const FRAGMENT_LIFETIME_MS: u64 = 500;
/// Fragments of packets this far apart may still overtake one another.
const REORDERING: u64 = 4096;

/// What a frame asks the forwarder to hold.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Claim {
    pub key: u64,
    pub expires: Time,
    /// One of four bits: Interests that differ in CanBePrefix or MustBeFresh are apart in the PIT.
    pub(super) variant: u64,
    pub(super) size: u64,
    pub(super) is_nameless: u64,
    /// Whether its lifetime is longer than we trust.
    pub(super) is_long_lived: u64,
    pub head: Head,
}

impl Claim {
    #[inline(always)]
    pub fn key_of(name: SetHash, peer: &Peer) -> u64 {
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
        name: SetHash,
        (flags, lifetime_ms, size): (u64, u64, usize),
        (peer, account): (&Peer, &mut Account),
        now: Time,
    ) {
        self.key = Self::key_of(name, peer);
        self.variant = 1 << (flags & (CAN_BE_PREFIX | MUST_BE_FRESH));
        self.is_nameless = 0;
        self.expires = Time(now.0 + lifetime_ms.min(MAX_LIFETIME_MS) * 1_000_000);
        self.size = size as u64;
        self.is_long_lived = account.note_lifetime(self.expires.0 - now.0, now).into();
        if flags & CAN_BE_PREFIX != 0 {
            account.prefixes_until = account.prefixes_until.max(self.expires);
        }
    }

    /// For any other frame, whose parse ended in `reason`. False if it plainly holds no Interest.
    /// `name` is the hash of a name that Data would answer it by, if that was read.
    #[inline(always)]
    pub fn guess(
        &mut self,
        frame: &Frame,
        (reason, name): (Reason, Option<SetHash>),
        (peer, account): (&Peer, &mut Account),
        now: Time,
    ) -> bool {
        let lp = &frame.lp;
        let packet = &frame.packet;
        let mut lifetime_ms = DEFAULT_LIFETIME_MS;
        let has_lp = lp.flags != 0;
        if has_lp && lp.index != 0 {
            if lp.first_sequence().wrapping_sub(account.sequence).wrapping_add(REORDERING) < 2 * REORDERING {
                return false;
            }
            lifetime_ms = FRAGMENT_LIFETIME_MS;
        } else if has_lp {
            let is_data = packet.kind == tlv::DATA && reason != Reason::Malformed;
            if lp.count > 1 && reason != Reason::Malformed {
                account.sequence = lp.first_sequence();
            }
            if !lp.has(HAS_PAYLOAD) || lp.has(HAS_NACK) || is_data {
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
        self.name(SetHash(0), (0, lifetime_ms, size), (peer, account), now);
        self.key = Self::nameless_key(if is_stacked { account.nameless } else { !account.interests }, peer);
        self.is_nameless = is_stacked.into();
        true
    }
}

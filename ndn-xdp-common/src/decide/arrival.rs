//! What ingress saw of a Data packet and egress cannot: when and whence it came, and whether it was NoCache.
//!
//! The packet may be cut differently on the two links, so only its start is sure to be seen at both.

use bytemuck::{Pod, Zeroable};

use super::forgery::Sender;
use crate::{
    hash::{NameHash, Secret},
    layout::Time,
    wire::{Bytes, Frame, low_bytes, lp::HAS_CACHE_POLICY},
};

/// How long a lookalike is taken for NoCache too: longer than the forwarder holds a packet.
const NO_CACHE_NS: u64 = 5_000_000_000;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Arrival {
    pub at: Time,
    pub no_cache: u64,
    signature_end: u64,
    pub sender: Sender,
}

impl Arrival {
    /// `earlier` is the note with the same key, if there is one.
    #[inline(always)]
    pub fn new(bytes: &impl Bytes, frame: &Frame, ifindex: u64, now: Time, earlier: Option<&Self>) -> Self {
        let signature_end = signature_end(bytes, frame);
        let inherits = earlier.is_some_and(|note| {
            let is_same = signature_end != 0 && note.signature_end == signature_end;
            note.no_cache != 0 && !is_same && now.0.saturating_sub(note.at.0) < NO_CACHE_NS
        });
        match earlier {
            Some(note) if inherits && !frame.lp.has(HAS_CACHE_POLICY) => *note,
            _ => Self {
                at: now,
                no_cache: frame.lp.has(HAS_CACHE_POLICY).into(),
                signature_end,
                sender: Sender::of(&frame.envelope.route, ifindex),
            },
        }
    }

    /// When the frame's Data arrived, or zero if this note is of another packet.
    #[inline(always)]
    pub fn time_of(&self, bytes: &(impl Bytes + ?Sized), frame: &Frame) -> Time {
        let theirs = signature_end(bytes, frame);
        if theirs == self.signature_end || theirs == 0 || self.signature_end == 0 { self.at } else { Time(0) }
    }
}

/// The packet's last eight bytes, or zero if they are not in this frame.
#[inline(always)]
fn signature_end(bytes: &(impl Bytes + ?Sized), frame: &Frame) -> u64 {
    let (payload, end) = (&frame.lp.payload, frame.packet.end);
    if end <= payload.seen && end >= payload.at + 8 { bytes.word(end - 8) } else { 0 }
}

/// A note's key: the packet's name, its size and the 24 bytes after the name.
#[inline(always)]
pub fn arrival_key(secret: &Secret, bytes: &(impl Bytes + ?Sized), frame: &Frame, name: NameHash) -> u64 {
    let at = frame.packet.name.end();
    let seen = frame.lp.payload.seen - at;
    let word = |offset: usize| match seen.saturating_sub(offset) {
        8.. => bytes.word(at + offset),
        left => low_bytes(bytes.word(at + offset), left),
    };
    secret.words([name.0 ^ (frame.packet.end - at) as u64, word(0), word(8), word(16)])
}

//! Remembering Data that arrived with NoCache, because the forwarder strips that before egress.
//!
//! The packet may be cut differently on the two links, so only its start is sure to be seen at both.

use bytemuck::{Pod, Zeroable};

use crate::{
    hash::{NameHash, Secret},
    time::Time,
    wire::{Bytes, Frame, low_bytes},
};

/// How long a lookalike is taken for NoCache too: longer than the forwarder holds a packet.
const LOOKALIKE_NS: u64 = 5_000_000_000;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct NoCacheNote {
    at: Time,
    signature_end: u64,
}

impl NoCacheNote {
    #[inline(always)]
    pub fn new(bytes: &impl Bytes, frame: &Frame, now: Time) -> Self {
        Self { at: now, signature_end: signature_end(bytes, frame) }
    }

    /// Whether Data with this note's key, which has arrived without NoCache, may be stored after all.
    #[inline(always)]
    pub fn is_lifted_by(&self, bytes: &impl Bytes, frame: &Frame, now: Time) -> bool {
        let is_same = self.signature_end != 0 && self.signature_end == signature_end(bytes, frame);
        is_same || now.0.saturating_sub(self.at.0) >= LOOKALIKE_NS
    }

    /// The packet's name, its size and the 24 bytes after the name.
    #[inline(always)]
    pub fn key(secret: &Secret, bytes: &(impl Bytes + ?Sized), frame: &Frame, name: NameHash) -> u64 {
        let at = frame.packet.name.end();
        let seen = frame.lp.payload.seen - at;
        let word = |offset: usize| match seen.saturating_sub(offset) {
            8.. => bytes.word(at + offset),
            left => low_bytes(bytes.word(at + offset), left),
        };
        secret.words([name.0 ^ (frame.packet.end - at) as u64, word(0), word(8), word(16)])
    }
}

/// The packet's last eight bytes, or zero if they are not in this frame.
#[inline(always)]
fn signature_end(bytes: &impl Bytes, frame: &Frame) -> u64 {
    let payload = &frame.lp.payload;
    let end = frame.packet.end;
    if end <= payload.seen && end >= payload.at + 8 { bytes.word(end - 8) } else { 0 }
}

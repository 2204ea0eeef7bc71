//! The wire format, one module a layer.
//!
//! Parsers record offsets into a [`Frame`] and copy nothing. The BPF programs call the three layers
//! one by one, with checks of their own between; [`Frame::parse`] is all three.

mod bytes;
pub mod checksum;
pub mod data;
pub mod envelope;
pub mod icmp;
pub mod lp;
pub mod packet;
pub mod tlv;

use bytemuck::{Pod, Zeroable};
pub use bytes::{Bytes, BytesMut, Span, Writer, low_bytes, same_bytes};

use crate::Outcome;

/// The most bytes of name components that we handle.
pub const MAX_NAME: usize = 512;
/// The largest packet that NFD accepts, link headers included.
pub const MAX_PACKET: usize = 8800;
/// The most bytes of a frame that we read: the largest packet in its largest envelope, rounded up.
pub const MAX_FRAME: usize = 9216;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    pub envelope: envelope::Envelope,
    pub lp: lp::Lp,
    pub packet: packet::Packet,
}

impl Frame {
    pub fn parse(frame: &[u8]) -> Result<Self, Outcome> {
        let mut parsed = Self::zeroed();
        parsed.read(frame).map(|()| parsed)
    }

    /// On failure, the layers that did parse are filled in.
    pub fn read(&mut self, frame: &[u8]) -> Result<(), Outcome> {
        self.envelope.parse(frame, frame.len().min(MAX_FRAME))?;
        self.lp.parse(frame, &self.envelope.payload, self.envelope.route.carrier)?;
        self.packet.parse(frame, &self.lp)
    }
}

/// Where a packet lies in a frame. When it goes on in later fragments, `seen` is short of `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Extent {
    pub at: usize,
    pub seen: usize,
    pub end: usize,
}

impl Extent {
    pub const fn whole(len: usize) -> Self {
        Self { at: 0, seen: len, end: len }
    }
}

/// Makes the verifier forget what it knows of `state`. It does not track values in map memory, so
/// all paths through a loop body meet in one state instead of multiplying.
#[inline(always)]
pub fn forget<T>(state: &mut T) {
    if cfg!(target_arch = "bpf") {
        core::hint::black_box(state);
    }
}

/// Keeps the compiler from dropping the mask that shows the verifier an index is in bounds.
#[inline(always)]
pub fn hidden(index: usize) -> usize {
    if cfg!(target_arch = "bpf") { core::hint::black_box(index) } else { index }
}

#[inline(always)]
pub fn require(condition: bool, otherwise: Outcome) -> Result<(), Outcome> {
    if condition {
        Ok(())
    } else {
        core::hint::cold_path();
        Err(otherwise)
    }
}

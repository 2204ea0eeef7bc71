//! What XDP's and TC's frames have in common.
//!
//! Context fields are read with `read_volatile`. Otherwise LLVM may compute their address first,
//! which the verifier calls a "dereference of modified ctx ptr".

use ndn_xdp_common::{
    Reason,
    iface::IfaceConfig,
    reply::HEADERS,
    wire::{Bytes, MAX_FRAME, envelope::ETHERNET_HEADER},
};

use super::{
    memory::{copy_block, copy_words, length, load_unaligned, opaque},
    state::{Input, Reply},
};

/// Room for most Interests, which is less than any driver puts into the first buffer of a frame that has several.
const SHORT_FRAME: usize = 192;

macro_rules! field {
    ($context:expr, $field:ident) => {
        // SAFETY: the kernel hands each program a valid context.
        unsafe { (&raw const (*$context.0).$field).read_volatile() }
    };
}

macro_rules! helper {
    ($name:ident($($arg:expr),*)) => {
        // SAFETY: the context is valid, and each pointer comes with the length of its slice.
        unsafe { helpers::$name($($arg),*) }
    };
}

#[inline(always)]
pub(super) fn done(status: i64) -> Result<(), Reason> {
    if status == 0 { Ok(()) } else { Err(Reason::NoBuffer) }
}

/// The part of a frame that can be read in place.
#[derive(Clone, Copy)]
pub struct Linear {
    pub(super) start: usize,
    pub(super) end: usize,
}

impl Linear {
    #[inline(always)]
    pub fn skip(self, len: usize) -> Self {
        Self { start: self.start + len, ..self }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        opaque(self.end - self.start)
    }

    /// Its first `LEN` bytes, if it has so many.
    #[inline(always)]
    fn block<const LEN: usize>(self) -> Option<*mut u8> {
        (opaque(self.start + LEN) <= self.end).then_some(self.start as *mut u8)
    }

    /// Copies a short frame, without the four calls inside two helpers. Gives its length.
    #[inline(always)]
    pub(super) fn copy_short_frame(self, input: &mut Input) -> Option<usize> {
        const BLOCK: usize = 32;
        let len = self.len();
        let to = input.copy.as_mut_slice().as_mut_ptr();
        let last = length::<{ SHORT_FRAME - BLOCK }>(len.wrapping_sub(BLOCK))?;
        // SAFETY: `block` checks the frame's bounds, and the copy is far longer than a short frame.
        unsafe {
            copy_block::<BLOCK>(to.add(last), self.skip(last).block::<BLOCK>()?);
            for at in (0..SHORT_FRAME).step_by(BLOCK) {
                let Some(from) = self.skip(at).block::<BLOCK>() else { break };
                copy_block::<BLOCK>(to.add(at), from);
            }
        }
        Some(len)
    }

    /// Writes the first `LEN` bytes of `from`, unless the frame is shorter. Only XDP may.
    #[inline(always)]
    pub(super) fn store_block<const LEN: usize>(self, from: &[u8]) -> Option<()> {
        // SAFETY: both have so many bytes.
        unsafe { copy_block::<LEN>(self.block::<LEN>()?, from.first_chunk::<LEN>()?.as_ptr()) };
        Some(())
    }

    /// Writes all of `from`, if it is of a length for which that is quicker than the helper. Only XDP may.
    #[inline(always)]
    pub(super) fn store_body(self, from: &[u8]) -> Option<()> {
        const BLOCK: usize = 128;
        const MOST: usize = 12 * BLOCK;
        let last = length::<{ MOST - BLOCK }>(from.len().wrapping_sub(BLOCK))?;
        // SAFETY: `block` checks the frame's bounds, and no block starts after `last`.
        unsafe {
            let end = self.skip(last).block::<BLOCK>()?;
            for at in (0..MOST - BLOCK).step_by(BLOCK) {
                if at >= last {
                    break;
                }
                copy_block::<BLOCK>(self.skip(at).block::<BLOCK>()?, from.as_ptr().add(at));
            }
            copy_block::<BLOCK>(end, from.as_ptr().add(last));
        }
        Some(())
    }

    /// The first `N` pairs of bytes. LLVM loads only those that are used.
    #[inline(always)]
    pub fn pairs<const N: usize>(self) -> Option<[u16; N]> {
        // SAFETY: the bytes are within the frame, whose headers start at even addresses.
        (self.start + 2 * N <= self.end).then(|| unsafe { *(self.start as *const [u16; N]) })
    }
}

/// A word that is not whole within the frame reads as zero.
impl Bytes for Linear {
    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        // SAFETY: `block` checks the frame's bounds.
        self.skip(at).block::<8>().map_or(0, |word| unsafe { load_unaligned(word) })
    }
}

impl Input {
    #[inline(always)]
    pub(super) fn set_iface(&mut self, iface: &IfaceConfig) {
        copy_words(&mut self.iface, iface);
        self.ifindex = iface.ifindex.into();
    }
}

pub trait Buffer: Copy {
    fn len(self) -> usize;
    fn load(self, to: &mut [u8]) -> Result<(), Reason>;
    fn store(self, at: usize, from: &[u8]) -> Result<(), Reason>;
    fn resize(self, len: usize) -> Result<(), Reason>;

    /// Copies the frame into the input, or as much of it as can matter.
    #[inline(always)]
    fn copy_to(self, input: &mut Input) -> Result<(), Reason> {
        input.len = self.len();
        let len = length::<MAX_FRAME>(input.len.min(MAX_FRAME)).ok_or(Reason::NotNdn)?;
        self.load(&mut input.copy.as_mut_slice()[..len])
    }

    /// Writes a stored packet, or a part of one.
    #[inline(always)]
    fn store_body(self, at: usize, from: &[u8]) -> Result<(), Reason> {
        self.store(at, from)
    }

    /// Stores the first `len` bytes of `from`, where `len` is from 1 to `MAX`.
    #[inline(always)]
    fn store_head<const MAX: usize>(self, at: usize, from: &[u8], len: usize) -> Result<(), Reason> {
        self.store(at, &from[..length::<MAX>(len).ok_or(Reason::NoBuffer)?])
    }

    /// The same, at the start of the frame.
    #[inline(always)]
    fn store_start<const MAX: usize>(self, from: &[u8], len: usize) -> Result<(), Reason> {
        self.store_head::<MAX>(0, from, len)
    }

    /// Writes the headers of the outgoing frame. It may spoil bytes after them.
    #[inline(always)]
    fn store_headers(self, reply: &Reply) -> Result<(), Reason> {
        self.store_start::<{ HEADERS - ETHERNET_HEADER }>(reply.headers.as_slice(), reply.outgoing.headers)
    }

    /// Makes the frame what it was when it arrived.
    #[inline(always)]
    fn restore(self, input: &Input) -> Result<(), Reason> {
        self.resize(input.len)?;
        self.store_start::<MAX_FRAME>(input.copy.as_slice(), input.len)
    }
}

//! What XDP's and TC's frames have in common.
//!
//! Context fields are read with `read_volatile`. Otherwise LLVM may compute their address first,
//! which the verifier calls a "dereference of modified ctx ptr".

use ndn_xdp_common::{
    Reason,
    reply::HEADERS,
    wire::{MAX_FRAME, envelope::ETHERNET_HEADER},
};

use super::{
    memory::{length, opaque},
    state::{Input, Reply},
};

/// Whole words in the shortest padded frame.
pub(super) const FIRST_WORDS: usize = 7;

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

    #[inline(always)]
    pub(super) fn word(self) -> Option<u64> {
        // SAFETY: the bytes are within the frame, and BPF loads need no alignment.
        (opaque(self.start + 8) <= self.end).then(|| unsafe { (self.start as *const u64).read_volatile() })
    }

    #[inline(always)]
    pub(super) fn first_words(self) -> Option<*mut u64> {
        (opaque(self.start + 8 * FIRST_WORDS) <= self.end).then_some(self.start as *mut u64)
    }

    /// The first `N` pairs of bytes. LLVM loads only those that are used.
    #[inline(always)]
    pub fn pairs<const N: usize>(self) -> Option<[u16; N]> {
        // SAFETY: the bytes are within the frame, whose headers start at even addresses.
        (self.start + 2 * N <= self.end).then(|| unsafe { *(self.start as *const [u16; N]) })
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

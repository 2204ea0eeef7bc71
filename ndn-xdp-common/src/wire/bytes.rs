//! Reading and writing in 8-byte words, because byte loops exhaust the verifier.

use bytemuck::{Pod, Zeroable};

use super::limits::MAX_NAME;
use crate::barrier::verifier_barrier;

/// Memory that can be read anywhere. What lies past its end is unspecified, so callers check
/// lengths before they trust a value.
pub trait Bytes {
    /// The eight bytes at `at`, the first in the lowest bits.
    fn word(&self, at: usize) -> u64;

    #[inline(always)]
    fn be16(&self, at: usize) -> u16 {
        (self.word(at) as u16).swap_bytes()
    }

    #[inline(always)]
    fn be64(&self, at: usize) -> u64 {
        self.word(at).swap_bytes()
    }

    /// Takes `step` through these bytes until it gives false, at most `limit` times. In the programs it is a call for each
    /// step, which the verifier reads once instead of `limit` times. So it suits long loops that are seldom run.
    #[inline(always)]
    fn walk(&self, limit: usize, mut step: impl FnMut() -> bool) {
        for _ in 0..limit {
            if !step() {
                break;
            }
        }
    }
}

pub trait BytesMut: Bytes {
    fn set_word(&mut self, at: usize, word: u64);

    /// Replaces two bytes, the first from the lowest bits, and leaves their neighbours alone.
    #[inline(always)]
    fn set_pair(&mut self, at: usize, pair: u16) {
        self.set_word(at, self.word(at) & !0xffff | u64::from(pair));
    }
}

impl Bytes for [u8] {
    #[inline]
    fn word(&self, at: usize) -> u64 {
        let rest = self.get(at..).unwrap_or_default();
        match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Span {
    pub at: usize,
    pub len: usize,
}

impl Span {
    #[inline(always)]
    pub const fn end(self) -> usize {
        self.at + self.len
    }

    /// For the host alone: panics unless the span came from parsing `bytes`.
    pub fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.at..self.end()]
    }
}

/// The first `count` bytes of a word, where `count` is below 8.
#[inline(always)]
pub const fn low_bytes(word: u64, count: usize) -> u64 {
    word & !(u64::MAX << ((count & 7) * 8))
}

/// Compares `span` of `ours`, at most [`MAX_NAME`] bytes, with as many at `their_at`.
#[inline(always)]
pub fn same_bytes(ours: &impl Bytes, span: Span, theirs: &impl Bytes, their_at: usize) -> bool {
    let mut ours_at = span.at;
    let mut their_at = their_at;
    let mut left = span.len;
    for _ in 0..MAX_NAME / 8 + 1 {
        let difference = ours.word(ours_at) ^ theirs.word(their_at);
        if left < 8 {
            return low_bytes(difference, left) == 0;
        }
        if difference != 0 {
            break;
        }
        ours_at += 8;
        their_at += 8;
        left -= 8;
    }
    false
}

/// Appends to a buffer. Each write may spoil the seven bytes after it.
pub struct Writer<'a, B> {
    pub bytes: &'a mut B,
    pub at: usize,
}

impl<B: BytesMut> Writer<'_, B> {
    /// Appends the first `len` bytes of `word`.
    #[inline(always)]
    pub fn put(&mut self, word: u64, len: usize) {
        self.bytes.set_word(self.at, word);
        self.at += len;
    }

    #[inline(always)]
    pub fn put_be16(&mut self, value: u16) {
        self.put(value.swap_bytes().into(), 2);
    }

    /// Passes the position through `map_memory`. The verifier then reads what follows once, and not once for each
    /// position that it could have.
    #[inline(always)]
    pub fn merge_paths(&mut self, map_memory: &mut usize) {
        *map_memory = self.at;
        verifier_barrier(map_memory);
        self.at = *map_memory;
    }

    /// Appends `span` of `source`, which must be at most `8 * WORDS` bytes.
    #[inline(always)]
    pub fn copy<const WORDS: usize>(&mut self, source: &impl Bytes, span: Span) {
        for offset in (0..WORDS).map(|word| word * 8) {
            if offset >= span.len {
                break;
            }
            self.bytes.set_word(self.at + offset, source.word(span.at + offset));
        }
        self.at += span.len;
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

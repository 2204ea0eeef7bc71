//! The first bytes of a name, which is all that the shadow PIT keeps of it.

use bytemuck::{Pod, Zeroable};

use crate::wire::{Bytes, Span};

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

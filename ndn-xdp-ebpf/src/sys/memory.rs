//! Map memory at offsets that came from the wire.
//!
//! The verifier must see a bound on every offset. LLVM drops a mask that it can prove idle and
//! splits an unaligned word into eight loads, so these accesses are written in assembly.

use core::{arch::asm, mem::offset_of, sync::atomic::AtomicU64};

use ndn_xdp_common::{
    config::Config,
    rewrite::hint::{MAX_HINT, Monitor},
    wire::{Bytes, BytesMut},
};

/// An array whose offsets wrap at the largest power of two below its length.
#[repr(C, align(8))]
pub struct Masked<const LEN: usize>([u8; LEN]);

impl<const LEN: usize> Masked<LEN> {
    const MASK: usize = {
        let span = 1 << (LEN - 1).ilog2();
        assert!(span + 8 <= LEN);
        span - 1
    };

    #[inline(always)]
    pub fn as_slice(&self) -> &[u8] {
        &self.0
    }

    #[inline(always)]
    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        &mut self.0
    }

    /// One instruction, where `index` is a constant.
    #[inline(always)]
    pub fn aligned_word(&self, index: usize) -> u64 {
        // SAFETY: the mask leaves eight bytes within the array, at a multiple of eight.
        unsafe { self.0.as_ptr().add((8 * index) & Self::MASK).cast::<u64>().read_volatile() }
    }

    #[inline(always)]
    pub fn set_aligned_word(&mut self, index: usize, word: u64) {
        // SAFETY: as in `aligned_word`.
        unsafe { self.0.as_mut_ptr().add((8 * index) & Self::MASK).cast::<u64>().write_volatile(word) }
    }

    /// Like `slice`, where `at` is in the first half.
    #[inline(always)]
    pub fn head_slice<const MAX: usize>(&self, at: usize, len: usize) -> Option<&[u8]> {
        const { assert!(Self::MASK / 2 + MAX <= LEN) };
        let len = length::<MAX>(len)?;
        // SAFETY: the highest offset and the longest length fit, as asserted.
        Some(unsafe { core::slice::from_raw_parts(self.0.as_ptr().add(opaque(at) & (Self::MASK / 2)), len) })
    }

    /// `len` bytes at `at`, if `len` is from 1 to `MAX`.
    #[inline(always)]
    pub fn slice<const MAX: usize>(&self, at: usize, len: usize) -> Option<&[u8]> {
        const { assert!(Self::MASK + MAX <= LEN) };
        let len = length::<MAX>(len)?;
        // SAFETY: the highest offset and the longest length fit, as asserted.
        Some(unsafe { core::slice::from_raw_parts(self.0.as_ptr().add(opaque(at) & Self::MASK), len) })
    }
}

const HINT_BYTES: usize = MAX_HINT.next_power_of_two() + 8;

#[inline(always)]
pub fn hint_of(monitor: &Monitor) -> &Masked<HINT_BYTES> {
    const { assert!(align_of::<Monitor>() == 8 && offset_of!(Monitor, hint).is_multiple_of(8)) };
    let hint: &[u8; HINT_BYTES] = &monitor.hint;
    // SAFETY: a `Masked` is such an array, aligned as asserted.
    unsafe { &*core::ptr::from_ref(hint).cast() }
}

impl<const LEN: usize> Bytes for Masked<LEN> {
    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        let word;
        // SAFETY: the mask leaves eight bytes within the array.
        unsafe {
            asm!(
                "{at} &= {mask}", "{at} += {base}", "{at} = *(u64 *)({at} + 0)",
                at = inout(reg) at => word, base = in(reg) self.0.as_ptr(), mask = const Self::MASK,
                options(pure, readonly, nostack),
            );
        }
        word
    }
}

impl<const LEN: usize> BytesMut for Masked<LEN> {
    #[inline(always)]
    fn set_word(&mut self, at: usize, word: u64) {
        // SAFETY: the mask leaves eight bytes within the array.
        unsafe {
            asm!(
                "{at} &= {mask}", "{at} += {base}", "*(u64 *)({at} + 0) = {word}",
                at = inout(reg) at => _, base = in(reg) self.0.as_mut_ptr(), word = in(reg) word,
                mask = const Self::MASK, options(nostack),
            );
        }
    }
}

/// Hides a value's range from LLVM, so that the check that follows stays for the verifier.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: changes nothing. Empty assembly would give two line records one offset, which the
    // kernel rejects.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// `len`, known to the verifier to be from 1 to `MAX`, as helpers demand.
#[inline(always)]
pub fn length<const MAX: usize>(len: usize) -> Option<usize> {
    let less_one = opaque(len.wrapping_sub(1));
    (less_one < MAX).then_some(less_one.wrapping_add(1))
}

/// A relaxed load. LLVM cannot yet select atomic loads or stores for BPF.
#[inline(always)]
pub fn load(word: &AtomicU64) -> u64 {
    // SAFETY: an aligned 8-byte load is one instruction.
    unsafe { word.as_ptr().read_volatile() }
}

#[inline(always)]
pub fn store(word: &AtomicU64, value: u64) {
    // SAFETY: an aligned 8-byte store is one instruction.
    unsafe { word.as_ptr().write_volatile(value) }
}

/// Keeps loads on their side of this point. x86 does that by itself; elsewhere a fetching atomic is
/// the only barrier that BPF has.
#[inline(always)]
pub fn fence(config: &Config) {
    let mut unused = 0_u64;
    if config.needs_fences != 0 {
        // SAFETY: adds zero to a local.
        unsafe {
            asm!(
                "{zero} = atomic_fetch_add((u64 *)({at} + 0), {zero})",
                zero = inout(reg) 0_u64 => _, at = in(reg) &raw mut unused, options(nostack),
            );
        }
    }
}

//! Map memory at offsets that came from the wire.
//!
//! The verifier must see a bound on every offset. LLVM drops a mask that it can prove idle and
//! splits an unaligned word into eight loads, so these accesses are written in assembly.

use core::{arch::asm, ffi::c_void, mem::offset_of, sync::atomic::AtomicU64};

use aya_ebpf::helpers::bpf_loop;
use bytemuck::Pod;
use ndn_xdp_common::{
    config::Config,
    rewrite::hint::{MAX_HINT, Monitor},
    wire::{Bytes, BytesMut},
};

const CACHE_LINE: usize = 64;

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

    /// The same bytes, for use at constant offsets only.
    #[inline(always)]
    pub fn fixed(&self) -> &Fixed<LEN> {
        // SAFETY: a `Fixed` is a `Masked`.
        unsafe { &*core::ptr::from_ref(self).cast() }
    }

    #[inline(always)]
    pub fn fixed_mut(&mut self) -> &mut Fixed<LEN> {
        // SAFETY: as in `fixed`.
        unsafe { &mut *core::ptr::from_mut(self).cast() }
    }

    /// Starts to load `LINES` cache lines from `at`.
    #[inline(always)]
    pub fn prefetch<const LINES: usize>(&self, at: usize) {
        const { assert!(Self::MASK + LINES * CACHE_LINE <= LEN) };
        let first = self.0.as_ptr().wrapping_add(opaque(at) & Self::MASK);
        for line in 0..LINES {
            // SAFETY: the highest offset and the last line fit, as asserted.
            unsafe { first.add(line * CACHE_LINE).read_volatile() };
        }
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

/// At a constant offset LLVM works out the mask, so that an access is one instruction.
#[repr(transparent)]
pub struct Fixed<const LEN: usize>(Masked<LEN>);

impl<const LEN: usize> Bytes for Fixed<LEN> {
    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        // SAFETY: the mask leaves eight bytes within the array.
        unsafe { load_unaligned(self.0.0.as_ptr().add(at & Masked::<LEN>::MASK)) }
    }
}

impl<const LEN: usize> BytesMut for Fixed<LEN> {
    #[inline(always)]
    fn set_word(&mut self, at: usize, word: u64) {
        // SAFETY: the mask leaves eight bytes within the array.
        unsafe { store_unaligned(self.0.0.as_mut_ptr().add(at & Masked::<LEN>::MASK), word) }
    }
}

/// # Safety
/// Eight bytes at `at` must be readable. BPF loads need no alignment, and LLVM does not split a volatile one.
#[inline(always)]
pub(super) unsafe fn load_unaligned(at: *const u8) -> u64 {
    // SAFETY: the caller's promise.
    unsafe { at.cast::<u64>().read_volatile() }
}

/// # Safety
/// As for [`load_unaligned`], and the bytes must be writable.
#[inline(always)]
unsafe fn store_unaligned(at: *mut u8, word: u64) {
    // SAFETY: the caller's promise.
    unsafe { at.cast::<u64>().write_volatile(word) }
}

/// # Safety
/// Both must have `LEN` bytes.
#[inline(always)]
pub(super) unsafe fn copy_block<const LEN: usize>(to: *mut u8, from: *const u8) {
    for word in 0..LEN / 8 {
        // SAFETY: the caller's promise.
        unsafe { store_unaligned(to.add(8 * word), load_unaligned(from.add(8 * word))) };
    }
}

/// LLVM would copy each small field by itself, and by way of the stack.
#[inline(always)]
pub fn copy_words<T: Pod>(to: &mut T, from: &T) {
    const { assert!(align_of::<T>() == 8) };
    let to = core::ptr::from_mut(to).cast::<u64>();
    let from = core::ptr::from_ref(from).cast::<u64>();
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: both are whole words without padding.
        unsafe { to.add(word).write_volatile(from.add(word).read_volatile()) };
    }
}

/// Starts to load all of `value`. BPF has no instruction for that, but the CPU does not wait for a load whose result is
/// not used until some hundred instructions later. So tables that lie far apart are fetched at the same time.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    for at in (0..size_of::<T>()).step_by(CACHE_LINE) {
        // SAFETY: the byte is within `value`.
        unsafe { core::ptr::from_ref(value).cast::<u8>().add(at).read_volatile() };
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

    #[inline(always)]
    fn walk(&self, limit: usize, step: impl FnMut() -> bool) {
        repeat(limit, step);
    }
}

#[inline(always)]
fn repeat<F: FnMut() -> bool>(limit: usize, mut step: F) {
    /// # Safety
    /// `step` must be the one that `repeat` has lent.
    unsafe extern "C" fn take_step<F: FnMut() -> bool>(_index: u32, step: *mut F) -> i64 {
        // SAFETY: the caller's promise.
        if unsafe { (*step)() } { 0 } else { 1 }
    }
    // SAFETY: the helper calls `take_step` with the pointer, one call at a time, and only until it returns.
    unsafe { bpf_loop(limit as u32, take_step::<F> as *mut c_void, (&raw mut step).cast(), 0) };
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

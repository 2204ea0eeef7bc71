//! The working memory of a running program.

use core::arch::asm;

use aya_ebpf::{macros::map, maps::PerCpuArray};
use ndn_xdp_common::layout::{SCRATCHES, Scratch};

#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(SCRATCHES, 0);

/// Gives `work` memory that nothing else uses meanwhile. A CPU's memory is not enough for that: under
/// PREEMPT_RT one program can preempt another there. Gives nothing if that many are half-way through.
#[inline(always)]
pub fn with_scratch<T>(work: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
    let scratch = (0..SCRATCHES).find_map(|index| SCRATCH.get_ptr_mut(index).filter(|&scratch| take(scratch)))?;
    // SAFETY: `take` has made it ours until the flag is cleared. A program stays on its CPU, so the plain store
    // is seen in order.
    unsafe {
        let result = work(&mut *scratch);
        asm!("*(u64 *)({at} + 0) = {zero}", at = in(reg) &raw mut (*scratch).is_taken, zero = in(reg) 0_u64);
        Some(result)
    }
}

#[inline(always)]
fn take(scratch: *mut Scratch) -> bool {
    let mut was_taken = 1_u64;
    // SAFETY: the pointer is to a map's element, and the flag is an aligned word. LLVM has no atomics for BPF.
    unsafe {
        asm!(
            "{flag} = xchg_64({at} + 0, {flag})",
            flag = inout(reg) was_taken, at = in(reg) &raw mut (*scratch).is_taken, options(nostack),
        );
    }
    was_taken == 0
}

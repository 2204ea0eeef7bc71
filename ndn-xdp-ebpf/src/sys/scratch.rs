//! The working memory of a running program. A BPF stack has only 512 bytes.

use core::{arch::asm, mem::offset_of};

use aya_ebpf::{EbpfContext, macros::map, maps::PerCpuArray};
use ndn_xdp_common::{
    config::PrefixKey,
    face::Host,
    iface::IfaceState,
    per_cpu::{PerCpu, SCRATCHES},
    rewrite::hint::Monitor,
};

use super::{
    maps::{Access, may_be_preempted},
    state::{Counters, Expectations, Faces, Input, Pit, Reply, Rewrite, Sampler, UnwantedFragments},
};

#[repr(C)]
pub struct Scratch {
    is_taken: u64,
    pub counters: Counters,
    pub input: Input,
    pub faces: Faces,
    pub expectations: Expectations,
    pub hosts: Access<Host>,
    pub iface_states: Access<IfaceState>,
    pub monitors: Access<Monitor>,
    pub unwanted: UnwantedFragments,
    pub pit: Pit,
    pub reply: Reply,
    pub sampler: Sampler,
    /// The input's name, as a key to a prefix trie.
    pub prefix: PrefixKey,
    pub rewrite: Rewrite,
}

const _: () = {
    assert!(size_of::<Scratch>() <= size_of::<PerCpu>());
    assert!(offset_of!(Scratch, counters) == offset_of!(PerCpu, counters));
    assert!(offset_of!(Scratch, input.frame) == offset_of!(PerCpu, frame));
    assert!(offset_of!(Scratch, input.set_hash) == offset_of!(PerCpu, set_hash));
};

#[map]
static SCRATCH: PerCpuArray<PerCpu> = PerCpuArray::with_max_entries(SCRATCHES, 0);

/// The right to call [`with_scratch`]. It uses up the context that the kernel gave, so a run of a program gets one
/// [`Scratch`] and with it one of each [`Access`]. Like all of `sys`, it trusts that nobody makes up a context.
pub struct ScratchClaim(());

impl ScratchClaim {
    #[inline(always)]
    pub fn new(_: impl EbpfContext) -> Self {
        Self(())
    }
}

/// Gives `work` memory that nothing else uses meanwhile. A CPU's memory is not enough for that: under
/// PREEMPT_RT one program can preempt another there. Gives nothing if that many are half-way through.
#[inline(always)]
pub fn with_scratch<T>(_: ScratchClaim, work: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
    let memory = (0..SCRATCHES).find_map(|index| SCRATCH.get_ptr_mut(index).filter(|&memory| take(memory)))?;
    // SAFETY: `take` has made it ours until the flag is cleared. A `Scratch` fits in it, is valid as the zeros that
    // the map starts with, and is all that is written there. A program stays on its CPU, so the plain store is seen
    // in order.
    unsafe {
        let result = work(&mut *memory.cast());
        asm!("*(u64 *)({at} + 0) = {zero}", at = in(reg) &raw mut (*memory).is_taken, zero = in(reg) 0_u64);
        Some(result)
    }
}

#[inline(always)]
fn take(memory: *mut PerCpu) -> bool {
    if !may_be_preempted() {
        // An exchange waits for every earlier store, which was a twentieth of a hit.
        // SAFETY: the pointer is to a map's element, and nothing else runs on this CPU meanwhile.
        return unsafe { core::ptr::replace(&raw mut (*memory).is_taken, 1) } == 0;
    }
    let mut was_taken = 1_u64;
    // SAFETY: the pointer is to a map's element, and the flag is an aligned word. LLVM has no atomics for BPF.
    unsafe {
        asm!(
            "{flag} = xchg_64({at} + 0, {flag})",
            flag = inout(reg) was_taken, at = in(reg) &raw mut (*memory).is_taken, options(nostack),
        );
    }
    was_taken == 0
}

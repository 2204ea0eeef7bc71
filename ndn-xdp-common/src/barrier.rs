//! Hints that make code acceptable to the BPF verifier. On the host they do nothing.

/// Makes the verifier forget what it knows of `state`. It does not track values in map memory, so
/// all paths through a loop body meet in one state instead of multiplying.
#[inline(always)]
pub fn verifier_barrier<T>(state: &mut T) {
    let state = core::ptr::from_mut(state);
    #[cfg(target_arch = "bpf")]
    #[allow(unsafe_code, reason = "`black_box` does the same, but by way of the stack")]
    // SAFETY: the instruction changes nothing. The compiler must assume that it writes through the pointer.
    unsafe {
        core::arch::asm!("{0} = {0}", in(reg) state, options(nostack));
    }
    _ = state;
}

/// Keeps the compiler from dropping the mask that shows the verifier an index is in bounds.
#[inline(always)]
pub fn opaque_index(index: usize) -> usize {
    if cfg!(target_arch = "bpf") { core::hint::black_box(index) } else { index }
}

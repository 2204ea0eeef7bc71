//! The kernel's clock, its random numbers, and the ring buffers to the agent.

use core::{mem::offset_of, ptr};

use aya_ebpf::{
    bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP},
    helpers::{bpf_get_prandom_u32, bpf_jiffies64, bpf_ktime_get_ns, bpf_ringbuf_output},
    maps::RingBuf,
};
use ndn_xdp_common::{
    Reason,
    events::Event,
    require,
    time::Time,
    wire::{MAX_FRAME, MAX_NAME},
};

use super::{
    maps::{DUMP, EVENTS},
    memory::length,
    state::{Input, Sampler},
};

#[inline(always)]
pub fn now() -> Time {
    // SAFETY: takes no arguments.
    Time(unsafe { bpf_ktime_get_ns() })
}

/// Sets the input's `now`, perhaps to a time that lags a little.
#[inline(always)]
pub fn read_clock(input: &mut Input) {
    // SAFETY: takes no arguments. The verifier turns the call into a load.
    input.now = input.clock.read(unsafe { bpf_jiffies64() }, now);
}

#[inline(always)]
pub fn random() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { bpf_get_prandom_u32() }
}

/// Sends the input's event, and then its frame.
#[inline(always)]
pub fn send_frame_event(input: &Input, wakes_agent: bool) -> Result<(), Reason> {
    send_frame(&EVENTS, input, wakes_agent)
}

/// The same, to the dump.
#[inline(always)]
pub fn send_dumped_frame(input: &Input) -> Result<(), Reason> {
    send_frame(&DUMP, input, false)
}

#[inline(always)]
fn send_frame(ring: &RingBuf, input: &Input, wakes_agent: bool) -> Result<(), Reason> {
    const AT: usize = offset_of!(Input, event);
    const { assert!(offset_of!(Input, copy) == AT + size_of::<Event>()) };
    send::<Input, AT, MAX_FRAME>(ring, input, input.len.min(MAX_FRAME), wakes_agent)
}

/// Sends the sampler's event, and then `len` bytes of its name.
#[inline(always)]
pub fn send_request_event(sampler: &Sampler, len: usize) -> Result<(), Reason> {
    const AT: usize = offset_of!(Sampler, event);
    const { assert!(offset_of!(Sampler, name) == AT + size_of::<Event>()) };
    send::<Sampler, AT, MAX_NAME>(&EVENTS, sampler, len, false)
}

#[inline(always)]
fn send<T, const AT: usize, const MAX: usize>(
    ring: &RingBuf,
    memory: &T,
    len: usize,
    wakes_agent: bool,
) -> Result<(), Reason> {
    const { assert!(AT + size_of::<Event>() + MAX <= size_of::<T>()) };
    let len = size_of::<Event>() + length::<MAX>(len).ok_or(Reason::RingFull)?;
    let flags = if wakes_agent { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    let ring = ptr::from_ref(ring).cast_mut().cast();
    let record = ptr::from_ref(memory).wrapping_byte_add(AT).cast_mut().cast();
    // SAFETY: the record lies within `memory`, as asserted, and the helper only reads it.
    let status = unsafe { bpf_ringbuf_output(ring, record, len as u64, flags.into()) };
    require(status == 0, Reason::RingFull)
}

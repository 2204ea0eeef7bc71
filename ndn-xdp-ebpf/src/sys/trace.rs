//! The record of each frame that `run --trace` logs.

use aya_ebpf::{macros::map, maps::RingBuf};
use ndn_xdp_common::{Reason, events::TraceRecord};

/// It is apart from the events, so that a full trace loses no Data.
#[map]
static TRACE: RingBuf = RingBuf::with_byte_size(128 << 10, 0);

/// The verifier removes the call if this is not set.
#[unsafe(no_mangle)]
static IS_TRACING: u8 = 0;

/// `program` is one of [`TraceRecord`]'s.
#[inline(always)]
pub fn trace(program: u32, ifindex: u64, reason: Reason) {
    // SAFETY: reads a constant that the loader has set.
    if unsafe { (&raw const IS_TRACING).read_volatile() } != 0 {
        send_trace_record(program, ifindex, reason as u32);
    }
}

global_fn! {
    /// Inlined, it would be verified again for each path through a program.
    fn send_trace_record(program: u32, ifindex: u64, reason: u32) -> () {
        // A line is lost if the agent has fallen behind.
        _ = TRACE.output::<TraceRecord>(TraceRecord { program, ifindex: ifindex as u32, reason }, 0);
    }
}

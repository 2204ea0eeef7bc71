//! The programs that the benchmark compares ours with. They are built into an object of their own.
#![no_std]
#![no_main]
#![allow(unsafe_code, reason = "kernel helpers and frames are raw pointers")]

use aya_ebpf::{
    bindings::xdp_action::{XDP_ABORTED, XDP_PASS, XDP_TX},
    helpers::{bpf_xdp_adjust_tail, bpf_xdp_store_bytes},
    macros::{map, xdp},
    maps::{Array, ProgramArray},
    programs::XdpContext,
};

/// The frame for `bench_repeat`, of at most 128 bytes. The last byte here is one less than its length.
#[map]
static FRAME: Array<[u8; 256]> = Array::with_max_entries(1, 0);
#[map]
static NEXT: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// The baseline for program time.
#[xdp(frags)]
pub fn bench_bare(_: XdpContext) -> u32 {
    XDP_PASS
}

/// The baseline for throughput: sends each frame back as it came.
#[xdp(frags)]
pub fn bench_reflect(context: XdpContext) -> u32 {
    let addresses = context.data() as *mut [[u16; 3]; 2];
    if context.data() + size_of::<[[u16; 3]; 2]>() > context.data_end() {
        return XDP_PASS;
    }
    // SAFETY: the bytes are within the frame, which starts at an even address.
    unsafe { *addresses = [(*addresses)[1], (*addresses)[0]] };
    XDP_TX
}

/// Lets the benchmark repeat a hit. A test run does not restore its frame, so this does, and then runs `NEXT`.
#[xdp(frags)]
pub fn bench_repeat(context: XdpContext) -> u32 {
    let Some(frame) = FRAME.get(0) else { return XDP_ABORTED };
    let len = u32::from(frame[255] & 127) + 1;
    let growth = len as i32 - (context.data_end() - context.data()) as i32;
    // SAFETY: the context is valid, and `len` is within `frame`.
    unsafe {
        bpf_xdp_adjust_tail(context.ctx, growth);
        bpf_xdp_store_bytes(context.ctx, 0, frame.as_ptr().cast_mut().cast(), len);
        NEXT.tail_call(&context, 0);
    }
    XDP_ABORTED
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

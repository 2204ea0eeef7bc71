//! The benchmark's programs: those that ours are compared with, and those that make frames. They are built into an
//! object of their own.
#![no_std]
#![no_main]
#![allow(unsafe_code, reason = "kernel helpers and frames are raw pointers")]

mod script;

use core::hint::black_box;

use aya_ebpf::{
    bindings::{
        BPF_F_BROADCAST, TC_ACT_SHOT,
        xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX},
    },
    helpers::{bpf_skb_change_tail, bpf_xdp_adjust_tail},
    macros::{classifier, map, xdp},
    maps::{Array, DevMap, ProgramArray},
    programs::{TcContext, XdpContext},
};

use crate::script::Script;

/// A prime above any `count`, so that its multiples visit every number.
const STRIDE: u64 = 2_654_435_761;
const ETHERTYPE_AT: usize = 12;

#[map]
static SCRIPT: Array<Script> = Array::with_max_entries(1, 0);
/// How many frames have been made.
#[map]
static MADE: Array<u64> = Array::with_max_entries(1, 0);
#[map]
static OUTLETS: DevMap = DevMap::with_max_entries(2, 0);
#[map]
static NEXT_XDP: ProgramArray = ProgramArray::with_max_entries(1, 0);
#[map]
static NEXT_TC: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// The baseline for program time.
#[xdp(frags)]
pub fn bench_bare(_: XdpContext) -> u32 {
    XDP_PASS
}

#[classifier]
pub fn bench_bare_tc(_: TcContext) -> i32 {
    -1
}

/// The baseline for a flood.
#[xdp(frags)]
pub fn bench_drop(_: XdpContext) -> u32 {
    XDP_DROP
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

/// A test run does not restore its frame, so this makes the next one and then runs `NEXT_XDP`.
#[xdp(frags)]
pub fn bench_feed(context: XdpContext) -> u32 {
    if make_xdp_frame(&context).is_none() {
        return XDP_ABORTED;
    }
    // SAFETY: the context is valid.
    unsafe { NEXT_XDP.tail_call(&context, 0) };
    XDP_ABORTED
}

#[classifier]
pub fn bench_feed_tc(context: TcContext) -> i32 {
    let Some(script) = SCRIPT.get(0) else { return TC_ACT_SHOT };
    // SAFETY: the context is valid, and the frame's bounds are read after the helper has moved them.
    unsafe {
        bpf_skb_change_tail(context.skb.skb, script.len, 0);
        if write_next(script, context.data(), context.data_end()).is_some() {
            NEXT_TC.tail_call(&context, 0);
        }
    }
    TC_ACT_SHOT
}

/// A consumer that turns each reply into its next Interest.
#[xdp(frags)]
pub fn bench_ask(context: XdpContext) -> u32 {
    if answer_with_next_frame(&context).is_some() { XDP_TX } else { XDP_DROP }
}

/// A flooder. Frames circle on a veth of its own, and each time a copy goes to the router.
#[xdp(frags)]
pub fn bench_flood(context: XdpContext) -> u32 {
    let sent = answer_with_next_frame(&context).and_then(|()| OUTLETS.redirect(0, BPF_F_BROADCAST.into()).ok());
    sent.unwrap_or(XDP_DROP)
}

#[inline(always)]
fn answer_with_next_frame(context: &XdpContext) -> Option<()> {
    let script = SCRIPT.get(0)?;
    let made = MADE.get(0)?;
    let start = context.data();
    let end = context.data_end();
    if start + ETHERTYPE_AT + 2 > end {
        return None;
    }
    // SAFETY: the bytes are within the frame, which starts at an even address.
    let ethertype = unsafe { *((start + ETHERTYPE_AT) as *const u16) };
    let is_reply = ethertype == (script.head[1] >> 32) as u16 && end - start >= script.reply_len as usize;
    if is_reply && *made < script.limit.into() { make_xdp_frame(context) } else { None }
}

#[inline(always)]
fn make_xdp_frame(context: &XdpContext) -> Option<()> {
    let script = SCRIPT.get(0)?;
    // LLVM would subtract the two pointers in 32 bits, which the verifier refuses.
    let growth = script.len as i32 - black_box(context.data_end() - context.data()) as i32;
    // SAFETY: the context is valid, and the frame's bounds are read after the helper has moved them.
    unsafe {
        bpf_xdp_adjust_tail(context.ctx, growth);
        write_next(script, context.data(), context.data_end())
    }
}

/// # Safety
/// `start` and `end` must be the frame's.
#[inline(always)]
unsafe fn write_next(script: &Script, start: usize, end: usize) -> Option<()> {
    // SAFETY: one CPU at a time runs these programs. Each write is checked against `end`, and needs no alignment.
    unsafe {
        let made = &mut *MADE.get_ptr_mut(0)?;
        let number = script.first + (*made * STRIDE).checked_rem(script.count.into())? as u32;
        *made += 1;
        for (index, word) in script.head.iter().enumerate() {
            if black_box(start + 8 * index + 8) > end {
                break;
            }
            (start as *mut u64).add(index).write_volatile(*word);
        }
        let last = start + black_box(script.last_word_at as usize) % Script::HEAD;
        if black_box(last + 8) <= end {
            (last as *mut u64).write_volatile(script.last_word);
        }
        let at = start + script.number_at as usize % Script::HEAD;
        (black_box(at + 4) <= end).then(|| (at as *mut u32).write_volatile(number.to_be()))
    }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

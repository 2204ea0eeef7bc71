//! The BPF programs: context in, verdict out. They need Linux 6.6, for TCX.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![allow(unsafe_code, reason = "kernel helpers and map memory are raw pointers")]
#![allow(clippy::needless_borrows_for_generic_args, reason = "a key passed by value is copied to the stack")]

#[macro_use]
mod stage;

mod accounts;
mod admit;
mod buffer;
mod egress;
mod faces;
mod glance;
mod handover;
mod ingress;
mod limit;
mod lookup;
mod maps;
mod memory;
mod observe;
mod poison;
mod read;
mod refusal;
mod reply;
mod reroute;
mod roles;
mod settle;
mod splice;

use aya_ebpf::{
    bindings::xdp_action::{XDP_PASS, XDP_TX},
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::buffer::{Buffer, Skb, XdpBuffer};

/// Lets the next TCX program, or the stack, have the frame.
const TCX_NEXT: i32 = -1;

#[xdp(frags)]
#[inline(always)]
pub fn ndn_xdp(context: XdpContext) -> u32 {
    ingress::on_frame(XdpBuffer(context.ctx))
}

/// The same for generic mode. There a program that takes frames in several buffers makes the kernel
/// copy each one and forget the length of its Ethernet header, which breaks every TC ingress program.
#[xdp]
#[inline(always)]
pub fn ndn_xdp_generic(context: XdpContext) -> u32 {
    ingress::on_frame(XdpBuffer(context.ctx))
}

#[classifier]
pub fn ndn_reply(context: TcContext) -> i32 {
    reply::on_frame(Skb(context.skb.skb))
}

#[classifier]
pub fn ndn_learn(context: TcContext) -> i32 {
    egress::on_frame(Skb(context.skb.skb));
    TCX_NEXT
}

/// The benchmark's baseline for program time.
#[xdp(frags)]
pub fn bench_bare(_: XdpContext) -> u32 {
    XDP_PASS
}

/// The benchmark's baseline for throughput: sends each frame back as it came.
#[xdp(frags)]
pub fn bench_reflect(context: XdpContext) -> u32 {
    let Some(addresses) = XdpBuffer(context.ctx).linear().first_mut::<[[u16; 3]; 2]>() else {
        return XDP_PASS;
    };
    *addresses = [addresses[1], addresses[0]];
    XDP_TX
}

/// Lets the benchmark repeat a hit: a test run does not restore its frame, so this does.
#[xdp(frags)]
#[inline(always)]
pub fn bench_hit(context: XdpContext) -> u32 {
    let verdict = ingress::on_frame(XdpBuffer(context.ctx));
    maps::scratch().and_then(|scratch| XdpBuffer(context.ctx).restore(scratch).ok()).map_or(XDP_PASS, |()| verdict)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects a program that can reach this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

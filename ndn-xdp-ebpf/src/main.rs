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
mod arrival;
mod buffer;
mod egress;
mod expect;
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
mod scratch;
mod settle;
mod splice;
mod tc_ingress;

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
    tc_ingress::on_frame(Skb::with_header(context.skb.skb))
}

#[classifier]
pub fn ndn_learn(context: TcContext) -> i32 {
    egress::on_frame(Skb::with_header(context.skb.skb));
    TCX_NEXT
}

/// For an interface without Ethernet headers, such as WireGuard's. XDP is of no use there.
#[classifier]
pub fn ndn_reply_ip(context: TcContext) -> i32 {
    tc_ingress::on_ip_packet(Skb::without_header(context.skb.skb))
}

#[classifier]
pub fn ndn_learn_ip(context: TcContext) -> i32 {
    egress::on_frame(Skb::without_header(context.skb.skb));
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
    scratch::with_scratch(|scratch| XdpBuffer(context.ctx).restore(scratch).ok())
        .flatten()
        .map_or(XDP_PASS, |()| verdict)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects a program that can reach this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

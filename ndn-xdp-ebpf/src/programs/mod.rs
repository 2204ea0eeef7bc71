//! The entry points.

mod tc_egress;
mod tc_ingress;
mod xdp;

use aya_ebpf::{
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::sys::{scratch::ScratchClaim, skb::Skb, xdp::XdpBuffer};

#[xdp(frags)]
#[inline(always)]
pub fn ndn_xdp(context: XdpContext) -> u32 {
    xdp::run(XdpBuffer::new(&context), ScratchClaim::new(context))
}

/// The same for generic mode. There a program that takes frames in several buffers makes the kernel
/// copy each one and forget the length of its Ethernet header, which breaks every TC ingress program.
#[xdp]
#[inline(always)]
pub fn ndn_xdp_generic(context: XdpContext) -> u32 {
    xdp::run(XdpBuffer::new(&context), ScratchClaim::new(context))
}

#[classifier]
#[inline(always)]
pub fn ndn_reply(context: TcContext) -> i32 {
    tc_ingress::run(Skb::with_header(&context), ScratchClaim::new(context))
}

#[classifier]
#[inline(always)]
pub fn ndn_learn(context: TcContext) -> i32 {
    tc_egress::run(Skb::with_header(&context), ScratchClaim::new(context))
}

/// For an interface without Ethernet headers, such as WireGuard's. XDP is of no use there.
#[classifier]
#[inline(always)]
pub fn ndn_reply_ip(context: TcContext) -> i32 {
    tc_ingress::run_without_xdp(Skb::without_header(&context), ScratchClaim::new(context))
}

#[classifier]
#[inline(always)]
pub fn ndn_learn_ip(context: TcContext) -> i32 {
    tc_egress::run(Skb::without_header(&context), ScratchClaim::new(context))
}

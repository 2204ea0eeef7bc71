//! Keeping our replies from overflowing a qdisc that shapes.
//!
//! A full queue holds the forwarder's socket back, and the forwarder then tells its consumers to slow down. Nothing holds us
//! back, so we reckon the queue from the NDN frames that enter it, and leave Interests to the forwarder once it is long.

use ndn_xdp_common::{Reason, iface::IfaceConfig, require};

use crate::sys::{
    buffer::Buffer,
    helpers::now,
    maps,
    skb::Skb,
    state::{Input, Reply},
};

/// For each NDN frame, ours or the forwarder's.
#[inline(always)]
pub fn on_leaving(skb: Skb, iface: &IfaceConfig) {
    if iface.shaper_ps_per_byte != 0 {
        enqueue(iface.ifindex, skb.len() - iface.missing_header as usize);
    }
}

global_fn! {
    fn enqueue(ifindex: u32, len: usize) -> () {
        if let Some(iface) = maps::iface(ifindex) {
            let mut queue = maps::shaper_queue(iface);
            queue.add(len, iface.shaper_ps_per_byte, maps::config().shaper_bound, now());
            maps::set_shaper_queue(iface, queue);
        }
    }
}

#[inline(always)]
pub fn require_room(input: &Input, reply: &Reply) -> Result<(), Reason> {
    let is_unshaped = input.iface.shaper_ps_per_byte == 0 && reply.exit.ifindex == input.ifindex;
    require(is_unshaped || !is_congested(reply.exit.ifindex as u32), Reason::Congested)
}

global_fn! {
    fn is_congested(ifindex: u32) -> bool {
        // The input's time may lag by more than a fast link takes to empty its queue.
        maps::iface(ifindex).is_some_and(|iface| {
            iface.shaper_ps_per_byte != 0 && maps::shaper_queue(iface).is_congested(now())
        })
    }
}

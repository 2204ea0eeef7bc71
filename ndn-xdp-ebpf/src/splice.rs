//! Replacing the start of the frame in hand with a longer one.

use aya_ebpf::bindings::xdp_md;
use ndn_xdp_common::{
    decide::splice::{self, NewHead},
    layout::{HEADERS, Scratch},
};

use crate::{
    buffer::{Buffer, XdpBuffer},
    maps::ADDRESSES,
    memory::Masked,
};

/// A datagram that this host only routes is not ours to change.
#[inline(always)]
pub fn is_ours(scratch: &Scratch) -> bool {
    let route = &scratch.frame.envelope.route;
    !route.carrier.is_udp() || route.to.mac.is_group() || ADDRESSES.get_ptr(&route.to.ip).is_some()
}

/// Keeps the size of what is in `headers` for [`apply_head`].
#[inline(always)]
pub fn note_head(scratch: &mut Scratch, head: NewHead) {
    (scratch.outgoing.headers, scratch.outgoing.body) = (head.len, head.growth);
}

stage! {
    pub fn apply_head(scratch, context: *mut xdp_md) {
        let head = NewHead { len: scratch.outgoing.headers, growth: scratch.outgoing.body };
        if scratch.frame.envelope.route.carrier.is_udp() {
            let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
            splice::mend_udp(out, window, &scratch.frame, &head);
        }
        XdpBuffer(context).grow_head(head.growth)?;
        XdpBuffer(context).store_head::<HEADERS>(0, &scratch.headers, head.len)
    }
}

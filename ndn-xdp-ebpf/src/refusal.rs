//! What a refused frame's sender is told: a Nack, or the Ack that keeps it from resending.

use aya_ebpf::bindings::__sk_buff;
use ndn_xdp_common::{
    decide::reply::Outgoing,
    wire::{Span, checksum::Sum, envelope::IpMarks, lp::HAS_TX_SEQUENCE, require},
};

use crate::{
    buffer::{Buffer, Skb},
    limit::MAX_NACKED,
    lookup,
    maps::count,
    memory::Masked,
    reply::{begin_idle, finish_checksum, seal_udp},
};

stage! {
    /// Spoils the frame in the buffer, and leaves the window as it is.
    pub fn send_refusal(scratch, context: *mut __sk_buff) {
        let (route, reply, is_nack) = (&scratch.frame.envelope.route, &mut scratch.reply_route, scratch.nacks != 0);
        require(is_nack || scratch.frame.lp.has(HAS_TX_SEQUENCE), Outcome::Idle)?;
        (reply.to, reply.from, reply.carrier, reply.tag) = (route.from, route.to, route.carrier, route.tag);
        scratch.exit.marks = IpMarks::PLAIN;
        Skb::on(context, &scratch.link).set_vlan(scratch.tag)?;
        begin_idle(scratch, Outgoing::refusal_size(&scratch.frame.lp, is_nack))?;
        write_refusal(scratch)?;
        let (skb, body) = (Skb::on(context, &scratch.link), Span { at: scratch.frame.lp.payload.at, len: scratch.outgoing.body });
        if scratch.reply_route.carrier.is_udp() {
            let sum = Sum::of_span::<{ MAX_NACKED / 8 }, _>(Masked::of(&scratch.window), body);
            seal_udp(scratch, sum.fold().into())?;
        }
        lookup::fill_headers(skb, scratch)?;
        // The window is far larger than any link header, so the mask changes no offset.
        if let Some(interest) = Masked::of(&scratch.window).head_slice::<MAX_NACKED>(body.at, body.len) {
            skb.store(scratch.outgoing.headers, interest)?;
            count(scratch, Outcome::Nacked);
        }
        finish_checksum(skb, scratch)?;
        skb.send_copy(scratch.ifindex)
    }
}

stage! {
    fn write_refusal(scratch) {
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        scratch.outgoing.put_refusal(out, (window, &scratch.frame.lp), scratch.nacks != 0);
        Ok(())
    }
}

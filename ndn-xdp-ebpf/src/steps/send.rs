//! Sending from TC: Data in as many frames as it takes, Acks and Nacks.

use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    face::{Host, Unacked},
    reply::{MAX_FRAGMENTS, Outgoing},
    require,
    wire::{
        Span,
        checksum::Sum,
        envelope::{Endpoint, IpMarks},
        lp::HAS_TX_SEQUENCE,
        tlv,
    },
};

use super::{compose, shaper};
use crate::sys::{
    buffer::Buffer,
    maps::{Access, config},
    skb::{Skb, SkbContext},
    state::{Counters, Faces, Input, Reply},
};

/// The largest Interest that is returned in a Nack.
pub const MAX_NACKED: usize = 1024;

/// Sends the Data that was found. Its last frame is left in the buffer, unless Acks must still go up in that.
#[inline(always)]
pub fn send_data(
    skb: Skb,
    input: &Input,
    faces: &mut Faces,
    hosts: &mut Access<Host>,
    reply: &mut Reply,
) -> Result<(), Reason> {
    let face = face_of_sender!(input, faces)?;
    compose::plan(input, face, hosts, reply)?;
    shaper::require_room(input, reply)?;
    // Safe even for a tagged frame: that has marked the interface as having VLANs, so XDP ignores this time.
    face.seen_untagged = input.now;
    reply.has_changed_buffer = true;
    verifier_barrier(reply);
    skb.set_vlan(reply.exit.tag)?;
    if face.unacked.bits != 0 {
        // These only spare the peer a retransmission, so the reply goes on without them.
        _ = send_owed_acks(skb.context(), input, reply, face.unacked.newest, face.unacked.bits);
        face.unacked.bits = 0;
    }
    if reply.plan.count == 1 && input.frame.lp.acks.len == 0 {
        compose::write_only_headers(input, reply)?;
        verifier_barrier(reply);
        write_link_packet(skb, reply, 0)?;
    } else {
        // We answer a burst faster than the next forwarder reads it, so its consumer is told to slow down.
        if reply.plan.count > 1 {
            if face.backlog.exceeds(&config().marking, input.now) {
                reply.plan.mark(&input.frame.lp, config().udp_mtu);
            }
            face.backlog.add(reply.plan.size, &config().marking, input.now);
        }
        send_fragments(skb.context(), input, reply)?;
    }
    verifier_barrier(reply);
    compose::count_hit(input, reply, face, hosts);
    Ok(())
}

global_fn! {
    fn send_fragments(context: SkbContext, input: &Input, reply: &mut Reply) -> Result<(), Reason> {
        if reply.plan.is_in_ip_fragments() {
            reply.has_lost_offload = true;
            Skb::on(context, &input.iface).end_checksum_offload()?;
        }
        for index in 0..MAX_FRAGMENTS {
            let is_last = index + 1 >= reply.plan.count;
            compose::write_data_headers(input, reply, index)?;
            write_fragment(context, input, reply, index)?;
            if !is_last || input.frame.lp.acks.len != 0 {
                Skb::on(context, &input.iface).send_copy(reply.exit.ifindex)?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }
}

global_fn! {
    fn write_fragment(context: SkbContext, input: &Input, reply: &mut Reply, index: usize) -> Result<(), Reason> {
        let skb = Skb::on(context, &input.iface);
        let offset = reply.plan.fragment(index).at;
        if reply.plan.is_in_ip_fragments() { compose::write_data_frame(skb, reply, offset) } else { write_link_packet(skb, reply, offset) }
    }
}

/// For a frame that is not an IP fragment.
#[inline(always)]
fn write_link_packet(skb: Skb, reply: &mut Reply, offset: usize) -> Result<(), Reason> {
    compose::blank_udp_checksum(reply);
    compose::write_data_frame(skb, reply, offset)?;
    finish_checksum(skb, reply)
}

global_fn! {
    fn send_owed_acks(context: SkbContext, input: &Input, reply: &mut Reply, newest: u64, bits: u64) -> Result<(), Reason> {
        let unacked = Unacked { newest, bits };
        compose::write_envelope(reply, tlv::size(Outgoing::owed_acks_size(unacked)));
        reply.outgoing.put_owed_acks(&mut reply.headers, unacked);
        write_idle_packet(context, input, reply)?;
        Skb::on(context, &input.iface).send_copy(reply.exit.ifindex)
    }
}

global_fn! {
    /// Makes the frame an IDLE packet for the forwarder, with only the Acks that were piggybacked on it.
    pub fn make_idle_packet_of_acks(context: SkbContext, input: &Input, reply: &mut Reply) -> Result<(), Reason> {
        Skb::on(context, &input.iface).set_vlan(input.tag)?;
        address(reply, input, &input.flow().from, &input.flow().to);
        compose::write_envelope(reply, tlv::size(input.frame.lp.acks.len));
        reply.outgoing.put_piggybacked_acks(&mut reply.headers, &input.copy, input.frame.lp.acks);
        write_idle_packet(context, input, reply)
    }
}

global_fn! {
    fn write_idle_packet(context: SkbContext, input: &Input, reply: &mut Reply) -> Result<(), Reason> {
        if reply.flow.transport.is_udp() {
            compose::seal_udp(reply, 0);
        }
        compose::blank_udp_checksum(reply);
        compose::write_header_frame(Skb::on(context, &input.iface), reply)?;
        finish_checksum(Skb::on(context, &input.iface), reply)
    }
}

global_fn! {
    /// Tells the sender of a dropped frame: by a Nack, or by the Ack that keeps it from sending the frame again.
    pub fn send_refusal(context: SkbContext, input: &Input, reply: &mut Reply, counters: &mut Counters, is_nack: bool) -> Result<(), Reason> {
        require(is_nack || input.frame.lp.has(HAS_TX_SEQUENCE), Reason::Idle)?;
        address(reply, input, &input.flow().to, &input.flow().from);
        Skb::on(context, &input.iface).set_vlan(input.tag)?;
        compose::write_envelope(reply, Outgoing::refusal_size(&input.frame.lp, is_nack));
        write_refusal_headers(input, reply, is_nack);
        let skb = Skb::on(context, &input.iface);
        let body = Span { at: input.frame.lp.payload.at, len: reply.outgoing.body };
        if reply.flow.transport.is_udp() {
            compose::seal_udp(reply, Sum::of_span::<{ MAX_NACKED / 8 }, _>(&input.copy, body).fold().into());
        }
        compose::blank_udp_checksum(reply);
        compose::write_header_frame(skb, reply)?;
        // The copy is far larger than any link header, so the mask changes no offset.
        if let Some(interest) = input.copy.head_slice::<MAX_NACKED>(body.at, body.len) {
            skb.store(reply.outgoing.headers, interest)?;
            counters.count(Reason::Nacked);
        }
        finish_checksum(skb, reply)?;
        skb.send_copy(input.ifindex)
    }
}

global_fn! {
    fn write_refusal_headers(input: &Input, reply: &mut Reply, is_nack: bool) -> () {
        reply.outgoing.put_refusal(&mut reply.headers, (&input.copy, &input.frame.lp), is_nack);
    }
}

/// For a frame that goes by the input's own interface, and not as the forwarder sends to a face.
#[inline(always)]
fn address(reply: &mut Reply, input: &Input, from: &Endpoint, to: &Endpoint) {
    reply.flow.from = *from;
    reply.flow.to = *to;
    reply.flow.transport = input.flow().transport;
    reply.flow.tag = input.flow().tag;
    reply.exit.marks = IpMarks::PLAIN;
}

#[inline(always)]
fn finish_checksum(skb: Skb, reply: &Reply) -> Result<(), Reason> {
    if reply.flow.transport.is_udp() { skb.set_udp_checksum(&reply.outgoing) } else { Ok(()) }
}

//! Building replies, and sending them from TC.

use aya_ebpf::{bindings::__sk_buff, helpers::bpf_get_prandom_u32};
use ndn_xdp_common::{
    Outcome,
    decide::reply::{Cut, MAX_PIECES, Outgoing, route_back},
    face::{Face, Unacked},
    hash::scramble,
    layout::Scratch,
    wire::{
        checksum::Sum,
        envelope::{IpFields, IpMarks, Route},
        require, tlv,
    },
};

use crate::{
    buffer::Skb,
    faces, lookup,
    maps::{ARENA, SLOTS, config, count, host},
    memory::{Masked, load, store},
};

/// Fills `cut`, `reply_route` and `exit` for the Data that was found, if its face may be answered.
#[inline(always)]
pub fn plan(scratch: &mut Scratch) -> Result<&'static mut Face, Outcome> {
    let face = faces::of_sender(scratch)?;
    let (route, config, now) = (&scratch.frame.envelope.route, config(), scratch.now);
    face.check_approach(route, scratch.tag, now)?;
    scratch.cut = Cut::new(scratch.stored.packet.len, &scratch.frame, &face.framing, config)?;
    if is_rate_limited(scratch) {
        check_rate(scratch)?;
    }
    let route = &scratch.frame.envelope.route;
    let allowance = if route.carrier.is_udp() { &config.udp_allowance } else { &config.ethernet_allowance };
    face.permit(scratch.cut.size, allowance, now)?;
    route_back(&mut scratch.reply_route, route, face);
    scratch.exit = face.exit;
    Ok(face)
}

#[inline(always)]
fn is_rate_limited(scratch: &Scratch) -> bool {
    config().peer_limit.burst_ns != 0 && scratch.frame.envelope.route.carrier.is_udp()
}

stage! {
    fn check_rate(scratch) {
        let route = &scratch.frame.envelope.route;
        let host = host(if route.to.mac.is_group() { &route.to.ip } else { &route.from.ip });
        require(host.is_some_and(|host| !host.backlog.exceeds(&config().peer_limit, scratch.now)), Outcome::OverRate)
    }
}

stage! {
    fn count_against_rate(scratch) {
        let host = host(&scratch.reply_route.to.ip).ok_or(Outcome::NoBuffer)?;
        host.backlog.add(scratch.cut.size, &config().peer_limit, scratch.now);
        Ok(())
    }
}

stage! {
    /// Sends the Data that was found. Its last frame is left in the buffer, unless Acks must still go up in that.
    pub fn send_reply(scratch, context: *mut __sk_buff) {
        let face = plan(scratch)?;
        scratch.is_spoiled = 1;
        Skb::on(context, &scratch.link).set_vlan(scratch.exit.tag)?;
        if face.unacked.bits != 0 {
            // These only spare the peer a retransmission, so the reply goes on without them.
            _ = send_owed_acks(scratch, context, face.unacked.newest, face.unacked.bits);
            face.unacked.bits = 0;
        }
        // We answer a burst faster than the next forwarder reads it, so its consumer is told to slow down.
        if scratch.cut.count > 1 {
            if face.backlog.exceeds(&config().marking, scratch.now) {
                scratch.cut.mark(&scratch.frame.lp, config().udp_mtu);
            }
            face.backlog.add(scratch.cut.size, &config().marking, scratch.now);
        }
        send_pieces(scratch, context)?;
        count_hit(scratch, face);
        Ok(())
    }
}

#[inline(always)]
pub fn count_hit(scratch: &mut Scratch, face: &mut Face) {
    if is_rate_limited(scratch) {
        _ = count_against_rate(scratch);
    }
    face.count_hit(scratch.cut.size, scratch.now);
    if let Some(slot) = SLOTS.get(scratch.stored.slot) {
        // Two cores may lose one of two simultaneous counts. That is cheaper than a locked add, and
        // replacement does not need more.
        store(&slot.hits, load(&slot.hits) + 1);
        store(&slot.last_used, scratch.now.0);
    }
}

stage! {
    fn send_pieces(scratch, context: *mut __sk_buff) {
        if scratch.cut.is_in_ip_fragments() {
            scratch.has_lost_offload = 1;
            Skb::on(context, &scratch.link).end_checksum_offload()?;
        }
        for index in 0..MAX_PIECES {
            let is_last = index + 1 >= scratch.cut.count;
            write_piece_headers(scratch, index)?;
            fill_piece(scratch, context, index)?;
            if !is_last || scratch.frame.lp.acks.len != 0 {
                Skb::on(context, &scratch.link).send_copy(scratch.exit.ifindex)?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }
}

stage! {
    pub fn write_piece_headers(scratch, index: usize) {
        let starts_packet = scratch.cut.starts_link_packet(index);
        let sequence = if starts_packet { next_sequence(scratch) } else { scratch.sequence };
        let ip = scratch.cut.ip_fields(index, scratch.exit.marks, scramble(sequence) as u32);
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        let (outgoing, route, interest) = (&mut scratch.outgoing, &scratch.reply_route, &scratch.frame.lp);
        outgoing.begin(out, route, Outgoing::piece_size(&scratch.cut, index, interest), &ip);
        outgoing.put_piece_header(out, (&scratch.cut, index, sequence), (window, interest));
        if !route.carrier.is_udp() || !starts_packet {
            return Ok(());
        }
        let region = ARENA.get(scratch.stored.region).ok_or(Outcome::Replaced)?;
        let body = scratch.stored.sum(region, scratch.cut.link_payload(index));
        seal_udp(scratch, body.fold().into())
    }
}

stage! {
    pub fn seal_udp(scratch, body_sum: u64) {
        scratch.outgoing.seal_udp(Masked::of_mut(&mut scratch.headers), &scratch.reply_route, Sum::of_word(body_sum));
        Ok(())
    }
}

stage! {
    fn fill_piece(scratch, context: *mut __sk_buff, index: usize) {
        let skb = Skb::on(context, &scratch.link);
        lookup::fill(skb, scratch, scratch.cut.piece(index).at)?;
        if scratch.cut.is_in_ip_fragments() { Ok(()) } else { finish_checksum(skb, scratch) }
    }
}

stage! {
    fn send_owed_acks(scratch, context: *mut __sk_buff, newest: u64, bits: u64) {
        let unacked = Unacked { newest, bits };
        begin_idle(scratch, tlv::size(Outgoing::owed_acks_size(unacked)))?;
        scratch.outgoing.put_owed_acks(Masked::of_mut(&mut scratch.headers), unacked);
        fill_idle(scratch, context)?;
        Skb::on(context, &scratch.link).send_copy(scratch.exit.ifindex)
    }
}

stage! {
    /// Makes the frame an IDLE packet for the forwarder, with the Acks that rode on the Interest.
    pub fn cut_down_to_acks(scratch, context: *mut __sk_buff) {
        Skb::on(context, &scratch.link).set_vlan(scratch.tag)?;
        scratch.exit.marks = IpMarks::PLAIN;
        let Route { from, to, carrier, tag } = &scratch.frame.envelope.route;
        let route = &mut scratch.reply_route;
        (route.from, route.to, route.carrier, route.tag) = (*from, *to, *carrier, *tag);
        begin_idle(scratch, tlv::size(scratch.frame.lp.acks.len))?;
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        scratch.outgoing.put_riding_acks(out, window, scratch.frame.lp.acks);
        count(scratch, Outcome::AcksRelayed);
        fill_idle(scratch, context)
    }
}

stage! {
    pub fn begin_idle(scratch, len: usize) {
        let ip = IpFields::whole(scratch.exit.marks, scramble(next_sequence(scratch)) as u32);
        scratch.outgoing.begin(Masked::of_mut(&mut scratch.headers), &scratch.reply_route, len, &ip);
        Ok(())
    }
}

stage! {
    fn fill_idle(scratch, context: *mut __sk_buff) {
        if scratch.reply_route.carrier.is_udp() {
            seal_udp(scratch, 0)?;
        }
        lookup::fill_headers(Skb::on(context, &scratch.link), scratch)?;
        finish_checksum(Skb::on(context, &scratch.link), scratch)
    }
}

#[inline(always)]
pub fn finish_checksum(skb: Skb, scratch: &Scratch) -> Result<(), Outcome> {
    if scratch.reply_route.carrier.is_udp() { skb.set_udp_checksum(&scratch.outgoing) } else { Ok(()) }
}

/// Our fragments share the peer's reassembler with the forwarder's, which count up from zero. Each
/// scratch starts at a random place far from there.
#[inline(always)]
fn next_sequence(scratch: &mut Scratch) -> u64 {
    if scratch.sequence == 0 {
        // SAFETY: takes no arguments.
        scratch.sequence = 1 << 63 | u64::from(unsafe { bpf_get_prandom_u32() }) << 30;
    }
    scratch.sequence += 1;
    scratch.sequence
}

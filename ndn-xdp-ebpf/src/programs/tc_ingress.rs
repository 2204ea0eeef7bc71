//! TC ingress answers what XDP cannot: for want of tailroom, in several frames, through a qdisc, by another
//! interface, or where only TC can see the VLAN tag. On an interface without Ethernet headers it also does XDP's part.

use aya_ebpf::bindings::TC_ACT_SHOT;
use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    events::TraceRecord,
    iface::IfaceConfig,
    require,
    wire::{MAX_FRAME, tlv},
};

use crate::{
    steps::{
        arrival, dump, events, expectations, faces, forgery, handover, lookup, parse, pit_in, prefilter,
        prefilter::Sought, reliability, roles, send, vlans,
    },
    sys::{
        buffer::Buffer,
        helpers::read_clock,
        maps,
        maps::IfaceCounter,
        scratch::{Scratch, ScratchClaim, with_scratch},
        skb::{Skb, TCX_NEXT},
        state::{Input, Refusal, Reply},
        trace::trace,
    },
};

enum Verdict {
    /// The frame is untouched, and not for us to count.
    Ignore,
    /// The buffer holds the last frame of the reply.
    Reply,
    /// The buffer holds the frame as it came, or the Acks that it carried, for the forwarder.
    PassUp,
    Drop,
}

#[inline(always)]
pub fn run(skb: Skb, claim: ScratchClaim) -> i32 {
    vlans::note_tag(skb);
    let is_reliable = prefilter::may_be_reliable(skb.linear());
    if !is_reliable && !prefilter::may_match_frame(skb.linear(), Sought::Handed) {
        return TCX_NEXT;
    }
    let Some(iface) = maps::iface(skb.ifindex()).filter(|iface| is_reliable || handover::may_be_marked(skb, iface))
    else {
        return TCX_NEXT;
    };
    with_scratch(
        claim,
        #[inline(always)]
        |scratch| carry_out(on_frame(skb, scratch, iface, is_reliable), skb, &scratch.input, &scratch.reply),
    )
    .unwrap_or(TCX_NEXT)
}

#[inline(always)]
pub fn run_without_xdp(skb: Skb, claim: ScratchClaim) -> i32 {
    if !prefilter::may_match_packet(skb.linear(), skb.ethertype(), Sought::Arriving) || skb.len() > MAX_FRAME {
        return TCX_NEXT;
    }
    let Some(iface) = maps::iface(skb.ifindex()) else { return TCX_NEXT };
    with_scratch(
        claim,
        #[inline(always)]
        |scratch| carry_out(on_ip_packet(skb, scratch, iface), skb, &scratch.input, &scratch.reply),
    )
    .unwrap_or(TCX_NEXT)
}

#[inline(always)]
fn carry_out(verdict: Verdict, skb: Skb, input: &Input, reply: &Reply) -> i32 {
    match verdict {
        Verdict::Ignore => TCX_NEXT,
        Verdict::Reply => skb.send(reply.exit.ifindex),
        Verdict::PassUp if input.is_udp() => {
            skb.accept(input.is_multicast());
            TCX_NEXT
        }
        // The forwarder's packet tap comes before TC, and has so far seen only the marked frame.
        Verdict::PassUp => skb.receive_again(),
        Verdict::Drop => TC_ACT_SHOT,
    }
}

#[inline(always)]
fn on_frame(skb: Skb, scratch: &mut Scratch, iface: &IfaceConfig, is_reliable: bool) -> Verdict {
    if skb.begin(&mut scratch.input, iface).is_err() {
        return Verdict::Ignore;
    }
    if is_reliable {
        reliability::note_passed_ethernet_frame(&mut scratch.input, &mut scratch.faces);
        return Verdict::Ignore;
    }
    let Some(is_usual) = handover::receive_from_xdp(&mut scratch.input, &mut scratch.iface_states) else {
        return Verdict::Ignore;
    };
    scratch.reply.has_changed_buffer = true;
    match answer(skb, scratch, is_usual) {
        Ok(()) => on_answered(skb, scratch),
        Err(reason) => on_unanswered(skb, scratch, reason),
    }
}

#[inline(always)]
fn on_ip_packet(skb: Skb, scratch: &mut Scratch, iface: &IfaceConfig) -> Verdict {
    if skb.begin(&mut scratch.input, iface).is_err() {
        return Verdict::Ignore;
    }
    skb.make_up_header(&mut scratch.input, IfaceConfig::MADE_UP_PEER, IfaceConfig::MADE_UP_LOCAL);
    scratch.reply.has_changed_buffer = false;
    let is_usual = parse::parse_usual_interest(&mut scratch.input);
    let Err(reason) = answer(skb, scratch, is_usual) else { return on_answered(skb, scratch) };
    let Scratch { input, faces, expectations, hosts, prefix, counters, .. } = scratch;
    match reason {
        Reason::NotNdn if faces::on_icmp_error(input, faces, hosts, counters) => return Verdict::Ignore,
        Reason::Data => arrival::on_data(input, faces, expectations, prefix, counters),
        Reason::Fragment => arrival::on_later_fragment(input, faces, expectations, counters),
        _ => {}
    }
    on_unanswered(skb, scratch, reason)
}

/// Sends the reply. Its last frame is left in the buffer, unless Acks must still go up in that. A usual Interest
/// has been parsed already.
#[inline(always)]
fn answer(skb: Skb, scratch: &mut Scratch, is_usual: bool) -> Result<(), Reason> {
    let Scratch { input, faces, hosts, reply, .. } = scratch;
    reply.has_lost_offload = false;
    let parsed = if is_usual {
        parse::hash_interest(input);
        Ok(())
    } else {
        parse::parse_arriving(input)
    };
    require(!roles::is_blocked(input), Reason::Blocked)?;
    parsed?;
    verifier_barrier(input);
    if input.frame.packet.kind != tlv::INTEREST {
        read_clock(input);
        return Err(if forgery::is_known_forgery(input) { Reason::Forged } else { Reason::Data });
    }
    lookup::find(input, &mut reply.stored)?;
    verifier_barrier(reply);
    send::send_data(skb, input, faces, hosts, reply)
}

#[inline(always)]
fn on_answered(skb: Skb, scratch: &mut Scratch) -> Verdict {
    count(scratch, Reason::ServedByTc);
    let Scratch { input, sampler, prefix, counters, .. } = scratch;
    maps::count_on(&input.iface, IfaceCounter::Served);
    dump::offer(input, prefix, counters, Reason::ServedByTc);
    events::sample_hit(input, sampler, counters);
    if input.frame.lp.acks.len == 0 { Verdict::Reply } else { pass_acks_up(skb, scratch) }
}

#[inline(always)]
fn on_unanswered(skb: Skb, scratch: &mut Scratch, reason: Reason) -> Verdict {
    read_clock(&mut scratch.input);
    if reason == Reason::Forged {
        return refuse(skb, scratch, reason, forgery::refusal(&scratch.input));
    }
    scratch.input.set_unanswered(reason);
    if reason == Reason::Blocked || roles::is_accused(&scratch.input) {
        count_drop(scratch, Reason::Blocked);
        return Verdict::Drop;
    }
    let Scratch { input, pit, faces, counters, .. } = scratch;
    if pit_in::applies_to(input) {
        pit_in::prepare(input, pit);
        if let Err(reason) = pit_in::on_incoming(input, pit, faces, counters, false) {
            return refuse(skb, scratch, reason, scratch.pit.refusal);
        }
    }
    count(scratch, scratch.input.reason);
    let Scratch { input, faces, expectations, iface_states, sampler, reply, counters, .. } = scratch;
    if input.is_miss {
        maps::count_on(&input.iface, IfaceCounter::Missed);
        events::sample_miss(input, sampler, counters);
        expectations::prepare_for_answer(input, faces, expectations);
        expectations::expect_answer(input, faces, expectations, iface_states, true);
    }
    reliability::note_passed_datagram(input, faces);
    if reply.has_changed_buffer && handover::give_back(skb.context(), input, reply.has_lost_offload).is_err() {
        counters.count(Reason::Lost);
        return Verdict::Drop;
    }
    Verdict::PassUp
}

#[inline(always)]
fn refuse(skb: Skb, scratch: &mut Scratch, reason: Reason, refusal: Refusal) -> Verdict {
    count_drop(scratch, reason);
    if refusal == Refusal::Silent {
        return Verdict::Drop;
    }
    let Scratch { input, reply, counters, .. } = scratch;
    // Without this the peer only sends the frame again.
    _ = send::send_refusal(skb.context(), input, reply, counters, refusal == Refusal::Nack);
    if input.frame.lp.acks.len == 0 { Verdict::Drop } else { pass_acks_up(skb, scratch) }
}

/// The frame has ended here, but the Acks that were piggybacked on it are the forwarder's.
#[inline(always)]
fn pass_acks_up(skb: Skb, scratch: &mut Scratch) -> Verdict {
    let is_made = send::make_idle_packet_of_acks(skb.context(), &scratch.input, &mut scratch.reply).is_ok();
    scratch.counters.count(if is_made { Reason::AcksRelayed } else { Reason::Lost });
    if is_made { Verdict::PassUp } else { Verdict::Drop }
}

#[inline(always)]
fn count_drop(scratch: &mut Scratch, reason: Reason) {
    count(scratch, reason);
    let Scratch { input, prefix, counters, .. } = scratch;
    maps::count_on(&input.iface, IfaceCounter::Dropped);
    dump::offer(input, prefix, counters, reason);
}

#[inline(always)]
fn count(scratch: &mut Scratch, reason: Reason) {
    scratch.counters.count(reason);
    trace(TraceRecord::TC_INGRESS, scratch.input.ifindex, reason);
}

//! TC ingress, which answers what XDP cannot: for want of tailroom, in several frames, through a qdisc, by another
//! interface, or where only TC can see the VLAN tag. On an interface without Ethernet headers it also does XDP's part.

use aya_ebpf::{
    bindings::{__sk_buff, TC_ACT_SHOT},
    programs::TcContext,
};
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Group, Outcome,
    layout::Scratch,
    link::Link,
    wire::{
        Bytes, BytesMut, MAX_FRAME, Span,
        checksum::Sum,
        envelope::{UDP_CHECKSUM_AT, UDP_HEADER},
        tlv,
    },
};

use crate::{
    TCX_NEXT, arrival,
    buffer::{Buffer, Skb},
    expect, faces,
    glance::{self, Sought},
    handover, limit, lookup,
    maps::{self, config, count, link_state, read_clock},
    memory::Masked,
    observe, poison,
    read::{ARRIVING, read_frame},
    refusal, reply,
    scratch::with_scratch,
};

#[inline(always)]
pub fn on_frame(skb: Skb) -> i32 {
    let is_reliable = glance::may_be_reliable(skb.linear());
    if !is_reliable && !glance::at_frame(skb.linear(), Sought::Handed) {
        return TCX_NEXT;
    }
    let Some(link) = maps::link(skb.ifindex()).filter(|link| is_reliable || may_be_disguised(skb, link)) else {
        return TCX_NEXT;
    };
    let verdict = with_scratch(|scratch| {
        skb.begin(scratch, link).ok()?;
        if is_reliable {
            faces::note_ethernet_frame(scratch);
            return None;
        }
        handover::reveal(scratch, handover::HANDED).ok()?;
        link_state(link)?.end_handover();
        scratch.is_spoiled = 1;
        let outcome = answer(scratch, skb.context()).err().unwrap_or(Outcome::ServedByTc);
        Some(conclude(skb, scratch, outcome))
    });
    verdict.flatten().unwrap_or(TCX_NEXT)
}

#[inline(always)]
fn may_be_disguised(skb: Skb, link: &Link) -> bool {
    skb.destination().is_some_and(|mac| !link.has(mac)) && skb.len() <= MAX_FRAME
}

#[inline(always)]
pub fn on_ip_packet(skb: Skb) -> i32 {
    if !glance::at_packet(skb.linear(), skb.ethertype(), Sought::Arriving) || skb.len() > MAX_FRAME {
        return TCX_NEXT;
    }
    let Some(link) = maps::link(skb.ifindex()) else { return TCX_NEXT };
    let verdict = with_scratch(|scratch| {
        skb.begin(scratch, link).ok()?;
        skb.make_up_header(scratch, Link::MADE_UP_PEER, Link::MADE_UP_LOCAL);
        scratch.is_spoiled = 0;
        let outcome = answer(scratch, skb.context()).err().unwrap_or(Outcome::ServedByTc);
        match outcome {
            Outcome::NotNdn if faces::on_icmp_error(scratch).is_ok() => return None,
            Outcome::Data => _ = arrival::on_data_arrival(scratch),
            Outcome::Fragment => _ = arrival::on_fragment_arrival(scratch),
            _ => {}
        }
        Some(conclude(skb, scratch, outcome))
    });
    verdict.flatten().unwrap_or(TCX_NEXT)
}

stage! {
    /// Sends the reply. Its last frame is left in the buffer, unless Acks must still go up in that.
    fn answer(scratch, context: *mut __sk_buff) {
        scratch.has_lost_offload = 0;
        read_frame(scratch, ARRIVING)?;
        if scratch.frame.packet.kind != tlv::INTEREST {
            read_clock(scratch);
            return poison::screen(scratch).and(Err(Outcome::Data));
        }
        lookup::find(scratch)?;
        reply::send_reply(scratch, context)
    }
}

/// Counts the frame, charges its face if it goes up, and gives the verdict.
#[inline(always)]
fn conclude(skb: Skb, scratch: &mut Scratch, mut outcome: Outcome) -> i32 {
    read_clock(scratch);
    if !matches!(outcome, Outcome::ServedByTc | Outcome::Forged) && scratch.is_for_forwarder & config().flood.is_on != 0
    {
        scratch.parse = limit::parse_of(outcome);
        outcome = limit::charge(scratch, 1).err().unwrap_or(outcome);
    }
    count(scratch, outcome);
    debug!(&TcContext::new(skb.context()), "tc: link {} outcome {}", scratch.ifindex, outcome as u32);
    // The request is reported as a miss of this kind.
    scratch.outcome = outcome as usize;
    if matches!(outcome.group(), Group::Served | Group::Missed) {
        observe::request(scratch, outcome == Outcome::ServedByTc);
    }
    let remainder = match outcome {
        Outcome::ServedByTc if scratch.frame.lp.acks.len == 0 => return skb.send(scratch.exit.ifindex),
        Outcome::ServedByTc => reply::cut_down_to_acks(scratch, skb.context()),
        _ if outcome.group() == Group::Dropped => {
            if scratch.owes_reply == 0 {
                return TC_ACT_SHOT;
            }
            // Without this the peer only sends the frame again.
            _ = refusal::send_refusal(scratch, skb.context());
            if scratch.frame.lp.acks.len == 0 {
                return TC_ACT_SHOT;
            }
            reply::cut_down_to_acks(scratch, skb.context())
        }
        _ => give_back(scratch, skb.context(), (outcome.group() == Group::Missed).into()),
    };
    let route = &scratch.frame.envelope.route;
    if remainder.is_err() {
        count(scratch, Outcome::Lost);
        TC_ACT_SHOT
    } else if route.carrier.is_udp() {
        skb.accept(route.to.mac.is_group());
        TCX_NEXT
    } else {
        skb.receive_again()
    }
}

stage! {
    /// Makes the frame as it arrived, for the forwarder.
    fn give_back(scratch, context: *mut __sk_buff, is_whole_interest: u32) {
        if is_whole_interest != 0 {
            _ = expect::expect_answer(scratch, 1);
        }
        faces::note_passed(scratch);
        if scratch.is_spoiled == 0 {
            return Ok(());
        }
        if scratch.has_lost_offload != 0 {
            finish_offloaded_checksum(scratch)?;
        }
        if scratch.link.is_generic != 0 && !scratch.frame.envelope.route.carrier.is_udp() {
            handover::disguise(scratch, handover::RETURNED);
        }
        let skb = Skb::on(context, &scratch.link);
        skb.set_vlan(scratch.tag)?;
        skb.restore(scratch)
    }
}

stage! {
    /// Does what a NIC was to do for the window's datagram, if its checksum field holds only the pseudo-header's sum.
    fn finish_offloaded_checksum(scratch) {
        let (window, envelope) = (Masked::of_mut(&mut scratch.window), &scratch.frame.envelope);
        let (udp, len) = (envelope.payload.at - UDP_HEADER, envelope.payload.end - envelope.payload.at);
        if window.word(udp + UDP_CHECKSUM_AT) as u16 == envelope.route.pseudo_header(len).fold() {
            let sum = Sum::of_span::<{ MAX_FRAME / 8 }, _>(window, Span { at: udp, len: UDP_HEADER + len });
            window.set_pair(udp + UDP_CHECKSUM_AT, sum.udp_field());
        }
        Ok(())
    }
}

//! TC egress learns faces and Data from what the forwarder sends. It never changes or drops a frame.

use ndn_xdp_common::{
    Reason,
    events::{Event, TraceRecord},
    face::Direction,
    iface::IfaceConfig,
    wire::tlv,
};

use crate::{
    steps::{
        admission, events, expectations, faces, fragments, hint, parse, pit_out, prefilter, prefilter::Sought,
        reliability, shaper, vlans,
    },
    sys::{
        helpers::now,
        maps,
        maps::{ADDRESSES, config},
        scratch::{Scratch, ScratchClaim, with_scratch},
        skb::{Skb, TCX_NEXT},
        state::Input,
        trace::trace,
    },
};

enum Verdict {
    /// The frame has no Data.
    Ignore,
    /// The agent has been sent it, to store.
    OfferedData,
    OfferedFragment,
    /// The agent has been sent it, but only to check, because the forwarder may have stored it.
    SentToCheck(Reason),
    NotOffered(Reason),
}

#[inline(always)]
pub fn run(skb: Skb, claim: ScratchClaim) -> i32 {
    let may_be_ndn = if skb.has_header() {
        vlans::note_tag(skb);
        prefilter::may_match_frame(skb.linear(), Sought::Leaving)
    } else {
        prefilter::may_match_packet(skb.linear(), skb.ethertype(), Sought::Leaving)
    };
    if !may_be_ndn {
        return TCX_NEXT;
    }
    let Some(iface) = maps::iface(skb.ifindex()) else { return TCX_NEXT };
    shaper::on_leaving(skb, iface);
    if skb.is_our_reply() {
        return TCX_NEXT;
    }
    with_scratch(
        claim,
        #[inline(always)]
        |scratch| {
            let counter = match on_frame(skb, scratch, iface) {
                Verdict::Ignore => return,
                Verdict::OfferedData => Reason::Offered,
                Verdict::OfferedFragment => Reason::OfferedFragment,
                Verdict::SentToCheck(reason) | Verdict::NotOffered(reason) => reason,
            };
            scratch.counters.count(counter);
            trace(TraceRecord::TC_EGRESS, iface.ifindex.into(), counter);
        },
    );
    TCX_NEXT
}

#[inline(always)]
fn on_frame(skb: Skb, scratch: &mut Scratch, iface: &IfaceConfig) -> Verdict {
    let input = &mut scratch.input;
    if skb.begin(input, iface).is_err() {
        return Verdict::Ignore;
    }
    if !skb.has_header() {
        skb.make_up_header(input, IfaceConfig::MADE_UP_LOCAL, IfaceConfig::MADE_UP_PEER);
    }
    let parsed = parse::parse_leaving(input);
    let is_data = parsed.is_ok() && input.frame.packet.kind == tlv::DATA;
    let Some(origin) = origin(skb, input) else {
        return if is_data { Verdict::NotOffered(Reason::NotForwarder) } else { Verdict::Ignore };
    };
    input.now = now();
    let is_nack = parsed == Err(Reason::Nack) && parse::parse_nacked_name(input).is_ok();
    let is_answer = on_link_packet(scratch, is_data || is_nack);

    let Scratch { input, faces, expectations, monitors, unwanted, counters, .. } = scratch;
    let verdict = match parsed {
        Ok(()) if is_data => on_data(scratch, origin, is_answer),
        Ok(()) => {
            expectations::expect_data(input, faces, expectations, origin);
            Verdict::Ignore
        }
        Err(Reason::Fragment) if fragments::is_wanted(input, faces, unwanted) => {
            events::report_leaving_frame(input, faces, 0)
                .map_or_else(Verdict::NotOffered, |()| Verdict::OfferedFragment)
        }
        Err(Reason::LongName) if input.frame.packet.kind == tlv::DATA => Verdict::NotOffered(Reason::NotCacheable),
        Err(Reason::Nack) if is_nack && config().adds_hints != 0 => {
            hint::on_nack(input, monitors, counters);
            Verdict::Ignore
        }
        Err(_) => Verdict::Ignore,
    };
    let is_sent = matches!(verdict, Verdict::OfferedData | Verdict::OfferedFragment | Verdict::SentToCheck(_));
    fragments::remember_first(&scratch.input, &scratch.faces, &mut scratch.unwanted, is_sent);
    verdict
}

/// The event flags that tell where the frame comes from, unless that cannot be the forwarder.
#[inline(always)]
fn origin(skb: Skb, input: &Input) -> Option<u32> {
    let uid = config().forwarder_uid;
    // A guest on a macvlan sends through our interface, from a MAC of its own.
    if !input.iface.has(input.flow().from.mac) || uid != u64::MAX && input.is_udp() && uid != skb.sender_uid().into() {
        return None;
    }
    // IPv6 fragments of a forwarded datagram forget where it came in, and a bridge's copies forget their socket.
    let is_unicast_udp = input.is_udp() && !input.is_multicast();
    if skb.is_forwarded() || is_unicast_udp && !skb.has_socket() {
        return (is_unicast_udp && ADDRESSES.get_ptr(&input.flow().from.ip).is_some()).then_some(Event::TRANSLATED);
    }
    (!skb.is_from_another_namespace()).then_some(0)
}

/// Notes what any packet shows of its face. True if it answers an Interest that we passed up.
#[inline(always)]
fn on_link_packet(scratch: &mut Scratch, is_data_or_nack: bool) -> bool {
    let Scratch { input, faces, expectations, iface_states, pit, .. } = scratch;
    // A later IP fragment has no ports to give the rest of its face.
    faces.key.transport = input.flow().transport.0 as u16;
    if input.frame.lp.flags == 0 {
        return false;
    }
    faces::identify(input, faces, Direction::Out);
    let is_answer = is_data_or_nack && expectations::meet_interest(input, faces, expectations, iface_states);
    reliability::note_forwarders_acks(input, faces);
    if config().flood.is_on != 0 {
        pit_out::on_outgoing(input, pit);
    }
    is_answer
}

#[inline(always)]
fn on_data(scratch: &mut Scratch, origin: u32, is_answer: bool) -> Verdict {
    let Scratch { input, faces, expectations, hosts, iface_states, monitors, prefix, .. } = scratch;
    let is_translated = origin == Event::TRANSLATED;
    if is_answer {
        faces::learn_answer(input, faces, &expectations.approach, (hosts, iface_states), is_translated);
    } else if is_translated {
        // Anything behind a NAT can take this host's address, but only an answer shows that it serves our neighbours.
        return Verdict::NotOffered(Reason::NotForwarder);
    } else {
        faces::learn_framing(input, faces);
    }
    match admission::offer_data(input, faces, monitors, prefix, origin) {
        Ok(()) => Verdict::OfferedData,
        Err(reason) if config().has_trust_rules == 0 => Verdict::NotOffered(reason),
        Err(reason) => events::report_leaving_frame(input, faces, Event::REFUSED | origin)
            .map_or_else(Verdict::NotOffered, |()| Verdict::SentToCheck(reason)),
    }
}

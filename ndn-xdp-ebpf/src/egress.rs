//! TC egress: learns faces and Data from what the forwarder sends. It never changes or drops a frame.

use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Outcome,
    decide::no_cache_note::NoCacheNote,
    face::{Direction, Expected},
    layout::{Event, Scratch},
    link::Link,
    wire::{Bytes, lp::HAS_CACHE_POLICY, require, tlv},
};

use crate::{
    admit,
    buffer::Skb,
    expect, faces,
    glance::{self, Sought},
    maps::{self, ADDRESSES, NO_CACHE, config, count, link_state, now},
    memory::Masked,
    observe, poison,
    read::{LEAVING, read_frame},
    reroute,
    scratch::with_scratch,
    settle,
};

#[inline(always)]
pub fn on_frame(skb: Skb) {
    let may_be_ndn = if skb.has_header() {
        glance::at_frame(skb.linear(), Sought::Leaving)
    } else {
        glance::at_packet(skb.linear(), skb.ethertype(), Sought::Leaving)
    };
    if !may_be_ndn || skb.is_our_reply() {
        return;
    }
    let Some(link) = maps::link(skb.ifindex()) else { return };
    with_scratch(|scratch| {
        if let Some(outcome) = skb.begin(scratch, link).ok().and_then(|()| learn(skb, scratch)) {
            count(scratch, outcome);
            debug!(&TcContext::new(skb.context()), "egress: link {} outcome {}", link.ifindex, outcome as u32);
        }
    });
}

#[inline(always)]
fn learn(skb: Skb, scratch: &mut Scratch) -> Option<Outcome> {
    if !skb.has_header() {
        skb.make_up_header(scratch, Link::MADE_UP_LOCAL, Link::MADE_UP_PEER);
    }
    let parsed = read_frame(scratch, LEAVING);
    let is_data = parsed.is_ok() && scratch.frame.packet.kind == tlv::DATA;
    let Some(origin) = origin(skb, scratch) else { return is_data.then_some(Outcome::NotForwarder) };
    scratch.now = now();
    // A later IP fragment has no ports to give the rest of its face.
    scratch.face.carrier = scratch.frame.envelope.route.carrier.0 as u16;
    let has_nacked_name = parsed == Err(Outcome::Nack) && read_nacked_name(scratch).is_ok();
    let mut is_answer = false;
    if scratch.frame.lp.flags != 0 {
        faces::identify(scratch, Direction::Out);
        is_answer = (is_data || has_nacked_name) && meet_interest(scratch);
        _ = note_acks(scratch);
        if config().flood.is_on != 0 {
            _ = settle::settle(scratch);
        }
    }
    let outcome = match parsed {
        // Anything behind a NAT can take this host's address, but only an answer shows that it serves our neighbours.
        Ok(()) if is_data && !is_answer && origin == Event::TRANSLATED => Some(Outcome::NotForwarder),
        Ok(()) if is_data => {
            _ = if is_answer { faces::learn_answer(scratch, origin) } else { faces::learn_framing(scratch) };
            Some(offer_data(scratch, origin).err().unwrap_or(Outcome::Offered))
        }
        Ok(()) => {
            _ = expect::expect_data(scratch, origin);
            None
        }
        Err(Outcome::Fragment) if is_wanted_fragment(scratch) => {
            Some(observe::frame(scratch, 0).err().unwrap_or(Outcome::OfferedFragment))
        }
        Err(Outcome::LongName) if scratch.frame.packet.kind == tlv::DATA => Some(Outcome::NotCacheable),
        Err(Outcome::Nack) if has_nacked_name && config().reroutes != 0 => {
            _ = reroute::on_nack(scratch);
            None
        }
        _ => None,
    };
    remember_first_fragment(scratch, matches!(outcome, Some(Outcome::Offered | Outcome::OfferedFragment)));
    outcome
}

/// The flags that tell where the window's frame comes from, unless that cannot be the forwarder.
#[inline(always)]
fn origin(skb: Skb, scratch: &Scratch) -> Option<u32> {
    let (route, uid) = (&scratch.frame.envelope.route, config().forwarder_uid);
    // A guest on a macvlan sends through our interface, from a MAC of its own.
    if !scratch.link.has(route.from.mac) || uid != u64::MAX && route.carrier.is_udp() && uid != skb.sender_uid().into()
    {
        return None;
    }
    // IPv6 fragments of a forwarded datagram forget where it came in, and a bridge's copies forget their socket.
    let is_unicast_udp = route.carrier.is_udp() && !route.to.mac.is_group();
    if skb.is_forwarded() || is_unicast_udp && !skb.has_socket() {
        return (is_unicast_udp && ADDRESSES.get_ptr(&route.from.ip).is_some()).then_some(Event::TRANSLATED);
    }
    (!skb.is_from_another_namespace()).then_some(0)
}

stage! {
    fn read_nacked_name(scratch) {
        let (window, frame) = (Masked::of(&scratch.window), &mut scratch.frame);
        frame.packet.read_name(window, &frame.lp)?;
        scratch.name = config().secret.name(window, frame.packet.name);
        Ok(())
    }
}

/// Whether the frame answers an Interest that we passed up. If so, it counts for the interface that the Interest came by.
#[inline(always)]
fn meet_interest(scratch: &mut Scratch) -> bool {
    let is_met = expect::meet(scratch, Expected::ANSWER.0).is_ok();
    if is_met {
        scratch.ifindex = scratch.approach.ifindex.into();
        scratch.face.ifindex = scratch.approach.ifindex;
        _ = note_answer(scratch);
    }
    is_met
}

stage! {
    fn note_answer(scratch) {
        maps::link(scratch.approach.ifindex).and_then(link_state).ok_or(Outcome::NoBuffer)?.on_answer(scratch.now);
        Ok(())
    }
}

stage! {
    fn note_acks(scratch) {
        let acks = scratch.frame.lp.acks;
        if acks.len != 0 && let Some(face) = faces::existing(scratch) {
            face.unacked.acknowledged_up_to(Masked::of(&scratch.window).be64(acks.end() - 8));
        }
        Ok(())
    }
}

stage! {
    fn offer_data(scratch, origin: u32) {
        reroute::on_data(scratch)?;
        let key = NoCacheNote::key(&config().secret, Masked::of(&scratch.window), &scratch.frame, scratch.name);
        require(NO_CACHE.get_ptr(key).is_none() && !scratch.frame.lp.has(HAS_CACHE_POLICY), Outcome::NoCache)?;
        admit::check_prefix(scratch)?;
        // The forgery had earned a place, so the genuine Data need not earn it again.
        let flags = if poison::has_poisoned_name(scratch) { Event::ADMITTED } else { admit::decide(scratch, true)? };
        observe::frame(scratch, flags | origin)
    }
}

/// What this frame has in common with the other fragments of its IP datagram, or of its packet.
#[inline(always)]
fn siblings(scratch: &Scratch) -> (u64, u64) {
    let (envelope, link) = (&scratch.frame.envelope, &scratch.frame.lp);
    let to = &envelope.route.to;
    (!(envelope.piece.id ^ (to.ip.0 ^ to.ip.1).rotate_left(32)), link.first_sequence() ^ scratch.face.peer)
}

/// A later fragment has no name to judge. It goes to the agent, in whatever order it comes, unless
/// it directly follows a first fragment that did not.
#[inline(always)]
fn is_wanted_fragment(scratch: &Scratch) -> bool {
    let (datagram, packet) = siblings(scratch);
    if scratch.frame.envelope.piece.offset != 0 {
        datagram != scratch.unwanted[0]
    } else {
        scratch.frame.lp.index != 0 && packet != scratch.unwanted[1]
    }
}

#[inline(always)]
fn remember_first_fragment(scratch: &mut Scratch, is_wanted: bool) {
    let (datagram, packet) = siblings(scratch);
    let (piece, link) = (&scratch.frame.envelope.piece, &scratch.frame.lp);
    if piece.offset == 0 && piece.more != 0 {
        scratch.unwanted[0] = if is_wanted { 0 } else { datagram };
    }
    if link.flags != 0 && link.index == 0 && link.count > 1 {
        scratch.unwanted[1] = if is_wanted { !packet } else { packet };
    }
}

//! XDP sees each arriving frame first. It answers an Interest or hands it to TC, notes the arrival of Data, and
//! limits what goes on to the forwarder.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    events::TraceRecord,
    face::Direction,
    iface::IfaceConfig,
    pit::ALERT_PREFIX,
    require,
    wire::{Bytes, MAX_FRAME, tlv},
};

use crate::{
    steps::{
        arrival, compose, dump, events, expectations, faces, forgery, handover, hint, lookup, no_cache, parse, pit_in,
        prefilter, prefilter::Sought, reliability, roles, vlans,
    },
    sys::{
        buffer::Buffer,
        helpers::{now, read_clock},
        maps,
        maps::{IfaceCounter, config},
        scratch::{Scratch, ScratchClaim, with_scratch},
        state::{Input, Refusal},
        trace::trace,
        xdp::XdpBuffer,
    },
};

enum Verdict {
    /// The frame is not for us to count.
    Ignore,
    /// The frame has become the reply.
    Reply,
    HandToTc,
    /// It goes to the forwarder, for the input's `reason`.
    PassUp,
    Drop(Reason),
    /// Dropped before it was copied, so it cannot be dumped.
    DropUnread(Reason),
}

#[inline(always)]
pub fn run(buffer: XdpBuffer, claim: ScratchClaim) -> u32 {
    if !prefilter::may_match_frame(buffer.linear(), Sought::Arriving) {
        return XDP_PASS;
    }
    let Some(iface) = maps::iface(buffer.ifindex()) else { return XDP_PASS };
    with_scratch(
        claim,
        #[inline(always)]
        |scratch| {
            let verdict = on_frame(buffer, scratch, iface);
            let Scratch { input, prefix, counters, .. } = scratch;
            let (action, counter) = match verdict {
                Verdict::Ignore => return XDP_PASS,
                Verdict::Reply => {
                    maps::count_on(iface, IfaceCounter::Served);
                    dump::offer(input, prefix, counters, Reason::ServedByXdp);
                    (XDP_TX, Reason::ServedByXdp)
                }
                Verdict::HandToTc => (XDP_PASS, Reason::HandedToTc),
                Verdict::PassUp => {
                    if input.is_miss {
                        maps::count_on(iface, IfaceCounter::Missed);
                    }
                    (XDP_PASS, input.reason)
                }
                Verdict::Drop(reason) => {
                    maps::count_on(iface, IfaceCounter::Dropped);
                    dump::offer(input, prefix, counters, reason);
                    (XDP_DROP, reason)
                }
                Verdict::DropUnread(reason) => {
                    maps::count_on(iface, IfaceCounter::Dropped);
                    counters.count(Reason::Unread);
                    (XDP_DROP, reason)
                }
            };
            counters.count(counter);
            trace(TraceRecord::XDP, iface.ifindex.into(), counter);
            action
        },
    )
    .unwrap_or(XDP_PASS)
}

#[inline(always)]
fn on_frame(buffer: XdpBuffer, scratch: &mut Scratch, iface: &IfaceConfig) -> Verdict {
    if let Some(reason) = pit_in::reason_to_shed(buffer.linear(), iface, &mut scratch.input, &mut scratch.pit) {
        return Verdict::DropUnread(reason);
    }
    if buffer.begin(&mut scratch.input, iface).is_err() {
        return Verdict::Ignore;
    }
    let parsed = if parse::parse_usual_interest(&mut scratch.input) {
        parse::hash_interest(&mut scratch.input);
        Ok(())
    } else {
        parse::parse_arriving(&mut scratch.input)
    };
    if roles::is_blocked(&scratch.input) {
        return Verdict::Drop(Reason::Blocked);
    }
    verifier_barrier(scratch);
    let handled = match parsed {
        Ok(()) if scratch.input.frame.packet.kind == tlv::INTEREST => on_interest(buffer, scratch),
        Ok(()) => on_data(buffer, scratch),
        Err(Reason::NotNdn) => on_other_protocol(buffer, scratch),
        Err(Reason::Fragment) => {
            let Scratch { input, faces, expectations, counters, .. } = scratch;
            arrival::on_later_fragment(input, faces, expectations, counters);
            Err(Reason::Fragment)
        }
        Err(reason) => Err(reason),
    };
    match handled {
        Ok(verdict) => verdict,
        Err(reason) => {
            scratch.input.set_unanswered(reason);
            on_unanswered(buffer, scratch)
        }
    }
}

/// Like `on_data` and `on_other_protocol`, this fails with the reason to leave the frame to the forwarder.
#[inline(always)]
fn on_interest(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<Verdict, Reason> {
    lookup::find(&mut scratch.input, &mut scratch.reply.stored)?;
    // A longer frame is only partly copied, so a failed reply could not be undone.
    require(scratch.input.len <= MAX_FRAME, Reason::NoBuffer)?;
    if let Some(verdict) = reply_in_place(buffer, scratch)? {
        return Ok(verdict);
    }
    handover::hand_to_tc(buffer, &mut scratch.input, &mut scratch.iface_states)?;
    Ok(Verdict::HandToTc)
}

#[inline(always)]
fn on_data(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<Verdict, Reason> {
    if is_pushback_alert(&scratch.input) {
        events::report_alert(&mut scratch.input, &mut scratch.sampler);
        return Ok(Verdict::Drop(Reason::Alert));
    }
    scratch.input.now = now();
    if forgery::is_known_forgery(&scratch.input) {
        let Scratch { input, iface_states, .. } = scratch;
        let needs_tc = forgery::refusal(input) != Refusal::Silent && input.len <= MAX_FRAME;
        let is_handed = needs_tc && handover::hand_to_tc(buffer, input, iface_states).is_ok();
        return Ok(if is_handed { Verdict::HandToTc } else { Verdict::Drop(Reason::Forged) });
    }
    note_and_tag_data(buffer, scratch);
    Err(Reason::Data)
}

global_fn! {
    fn note_and_tag_data(buffer: XdpBuffer, scratch: &mut Scratch) -> () {
        let Scratch { input, faces, expectations, counters, prefix, monitors, rewrite, .. } = scratch;
        arrival::on_data(input, faces, expectations, prefix, counters);
        if no_cache::is_due(input, prefix, monitors) {
            let has_fitted = no_cache::add_tag(buffer, input, rewrite).is_ok();
            counters.count(if has_fitted { Reason::Tagged } else { Reason::TagDidNotFit });
        }
    }
}

#[inline(always)]
fn on_other_protocol(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<Verdict, Reason> {
    let Scratch { input, faces, hosts, counters, .. } = scratch;
    let is_handled = handover::take_back(buffer, input) || faces::on_icmp_error(input, faces, hosts, counters);
    if is_handled { Ok(Verdict::Ignore) } else { Err(Reason::NotNdn) }
}

#[inline(always)]
fn on_unanswered(buffer: XdpBuffer, scratch: &mut Scratch) -> Verdict {
    let Scratch { input, pit, faces, expectations, .. } = scratch;
    // Prefetch the shadow PIT's and the expectations' sets, so that their CPU cache misses overlap the index's.
    if pit_in::applies_to(input) {
        pit_in::prepare(input, pit);
    }
    verifier_barrier(input);
    if input.is_miss {
        expectations::prepare_for_answer(input, faces, expectations);
    }
    read_clock(input);
    if roles::is_accused(input) {
        return Verdict::Drop(Reason::Blocked);
    }
    verifier_barrier(scratch);
    if let Some(verdict) = limit(buffer, scratch) {
        return verdict;
    }
    verifier_barrier(scratch);
    let Scratch { input, faces, expectations, iface_states, monitors, sampler, rewrite, counters, .. } = scratch;
    if input.is_miss {
        events::sample_miss(input, sampler, counters);
        expectations::expect_answer::inlined(input, faces, expectations, iface_states, input.iface.hides_tags == 0);
        verifier_barrier(input);
        hint::on_interest(buffer, input, monitors, rewrite, counters);
    }
    reliability::note_passed_datagram(input, faces);
    Verdict::PassUp
}

/// Gives a verdict if the frame is over a flood limit.
#[inline(always)]
fn limit(buffer: XdpBuffer, scratch: &mut Scratch) -> Option<Verdict> {
    let Scratch { input, pit, faces, iface_states, counters, .. } = scratch;
    if !pit_in::applies_to(input) {
        return None;
    }
    // TC could not restore what the copy does not hold, so such a frame is dropped in silence.
    let can_defer_to_tc = input.len <= MAX_FRAME;
    match pit_in::on_incoming::inlined(input, pit, faces, counters, can_defer_to_tc).err()? {
        Reason::HandedToTc if handover::hand_to_tc(buffer, input, iface_states).is_ok() => Some(Verdict::HandToTc),
        Reason::HandedToTc => pit_in::enforce(input, pit, faces, counters, false).err().map(Verdict::Drop),
        reason => Some(Verdict::Drop(reason)),
    }
}

#[inline(always)]
fn is_pushback_alert(input: &Input) -> bool {
    let name = input.frame.packet.name;
    let is_same_at = |at: usize| input.copy.word(name.at + at) == ALERT_PREFIX[..].word(at);
    config().flood.is_on != 0 && is_same_at(0) && is_same_at(8) && is_same_at(12) && name.len >= ALERT_PREFIX.len()
}

/// Turns the frame into the reply. Gives no verdict if only TC can reply. Unless it gives one, the frame is as it came.
#[inline(always)]
fn reply_in_place(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<Option<Verdict>, Reason> {
    // In generic mode a datagram may still wait for a NIC to finish its checksum, which only TC can tell.
    let input = &scratch.input;
    if input.iface.xdp_tx == 0 || input.iface.is_generic != 0 && input.is_udp() {
        return Ok(None);
    }
    verifier_barrier(scratch);
    let Scratch { input, faces, hosts, iface_states, reply, sampler, counters, .. } = scratch;
    faces::identify(input, faces, Direction::In);
    let face = match faces::existing(faces) {
        Some(face) if input.iface.hides_tags == 0 || vlans::is_surely_untagged(input, face, iface_states) => face,
        _ if input.iface.hides_tags != 0 => return Ok(None),
        _ => faces::new_neighbour(input, faces)?,
    };
    compose::plan(input, face, hosts, reply)?;
    let leaves_as_it_came = reply.exit.ifindex == input.ifindex && reply.exit.tag.id() == input.tag.id();
    let is_one_frame = reply.plan.count == 1 && input.frame.lp.acks.len == 0 && face.unacked.bits == 0;
    if !leaves_as_it_came || !is_one_frame || input.len != buffer.linear().len() {
        return Ok(None);
    }
    compose::write_only_headers(input, reply)?;
    verifier_barrier(reply);
    // On a veth there is seldom room, and the frame is then still as it came.
    if buffer.resize(reply.outgoing.padded_len(&reply.flow)).is_err() {
        return Ok(None);
    }
    if let Err(failure) = compose::fill_data_frame(buffer, reply, 0) {
        return match buffer.restore(input) {
            Err(_) => Ok(Some(Verdict::Drop(Reason::Lost))),
            Ok(()) if failure == Reason::NoBuffer => Ok(None),
            Ok(()) => Err(failure),
        };
    }
    verifier_barrier(reply);
    compose::count_hit(input, reply, face, hosts);
    events::sample_hit(input, sampler, counters);
    Ok(Some(Verdict::Reply))
}

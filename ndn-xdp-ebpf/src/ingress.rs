//! XDP: answers an Interest or hands it to TC, and notes the arrival of Data.

use aya_ebpf::{
    bindings::{
        xdp_action::{XDP_DROP, XDP_PASS, XDP_TX},
        xdp_md,
    },
    programs::XdpContext,
};
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Group, Outcome,
    decide::{admission::Tagging, no_cache},
    flood::ALERT_PREFIX,
    layout::Scratch,
    link::Link,
    wire::{Bytes, MAX_FRAME, envelope::Tag, forget, lp::HAS_CACHE_POLICY, require, tlv},
};

use crate::{
    admit, arrival,
    buffer::{Buffer, XdpBuffer},
    expect, faces,
    glance::{self, Sought},
    handover, limit, lookup,
    maps::{self, config, count, count_by_number, link_state, now, read_clock},
    memory::Masked,
    observe, poison,
    read::{ARRIVING, read_frame},
    reply, reroute,
    scratch::with_scratch,
    splice,
};

#[inline(always)]
pub fn on_frame(buffer: XdpBuffer) -> u32 {
    if !glance::at_frame(buffer.linear(), Sought::Arriving) {
        return XDP_PASS;
    }
    let Some(link) = maps::link(buffer.ifindex()) else { return XDP_PASS };
    with_scratch(
        #[inline(always)]
        |scratch| on_possible_ndn(buffer, scratch, link),
    )
    .unwrap_or(XDP_PASS)
}

#[inline(always)]
fn on_possible_ndn(buffer: XdpBuffer, scratch: &mut Scratch, link: &Link) -> u32 {
    scratch.link = *link;
    scratch.ifindex = link.ifindex.into();
    scratch.tag = Tag::NONE;
    if buffer.copy_short_frame(scratch).is_none() && buffer.copy_to(scratch).is_err() {
        return XDP_PASS;
    }
    forget(scratch);

    let outcome = match read_frame::inlined(scratch, ARRIVING) {
        Ok(()) if scratch.frame.packet.kind == tlv::INTEREST => on_interest(buffer, scratch),
        Ok(()) if is_alert(scratch) => {
            _ = observe::alert(scratch);
            Outcome::Alert
        }
        Ok(()) => match on_data(scratch, buffer.0) {
            Ok(()) => Outcome::Data,
            Err(Outcome::Forged) if scratch.owes_reply != 0 && scratch.len <= MAX_FRAME => {
                hand_to_tc(buffer, scratch).map_or(Outcome::Forged, |()| Outcome::HandedToTc)
            }
            Err(Outcome::Forged) => Outcome::Forged,
            Err(event) => {
                count(scratch, event);
                Outcome::Data
            }
        },
        Err(Outcome::NotNdn) if handover::ethertype(scratch).0 == handover::RETURNED => {
            if handover::reveal(scratch, handover::RETURNED).is_ok() {
                _ = handover::store_header(buffer, scratch);
            }
            return XDP_PASS;
        }
        Err(Outcome::NotNdn) if faces::on_icmp_error(scratch).is_ok() => return XDP_PASS,
        Err(Outcome::Fragment) => {
            _ = arrival::on_fragment_arrival(scratch);
            Outcome::Fragment
        }
        Err(outcome) => outcome,
    };
    if matches!(outcome.group(), Group::Missed | Group::Passed) {
        // By way of memory, so that the verifier checks the rest once and not for each outcome.
        (scratch.outcome, scratch.parse) = (outcome as usize, limit::parse_of(outcome));
        forget(scratch);
        return on_its_way_up(buffer, scratch);
    }
    if outcome == Outcome::ServedByXdp {
        observe::request(scratch, true);
    }
    conclude(buffer, scratch, outcome)
}

#[inline(always)]
fn conclude(buffer: XdpBuffer, scratch: &mut Scratch, outcome: Outcome) -> u32 {
    report(buffer, scratch, outcome as usize);
    match outcome {
        Outcome::ServedByXdp => XDP_TX,
        Outcome::HandedToTc => XDP_PASS,
        _ => XDP_DROP,
    }
}

#[inline(always)]
fn report(buffer: XdpBuffer, scratch: &mut Scratch, outcome: usize) {
    count_by_number(scratch, outcome);
    debug!(&XdpContext::new(buffer.0), "xdp: link {} outcome {}", scratch.ifindex, outcome as u32);
}

#[inline(always)]
fn on_interest(buffer: XdpBuffer, scratch: &mut Scratch) -> Outcome {
    match lookup::find(scratch) {
        // We could not restore what the window does not hold.
        Ok(()) if scratch.len > MAX_FRAME => Outcome::NoBuffer,
        Ok(()) => match answer_in_place(buffer, scratch) {
            Ok(()) => Outcome::ServedByXdp,
            Err(Outcome::HandedToTc) => hand_to_tc(buffer, scratch).err().unwrap_or(Outcome::HandedToTc),
            Err(outcome) => outcome,
        },
        Err(miss) => miss,
    }
}

/// Gives the verdict on a frame that we do not answer, once its face has been charged for it.
#[inline(always)]
fn on_its_way_up(buffer: XdpBuffer, scratch: &mut Scratch) -> u32 {
    read_clock(scratch);
    forget(scratch);
    // TC could not restore what the window does not hold, so such a frame is dropped in silence.
    if scratch.is_for_forwarder & config().flood.is_on != 0
        && let Err(refusal) = limit::charge::inlined(scratch, (scratch.len > MAX_FRAME).into())
    {
        if refusal != Outcome::HandedToTc || hand_to_tc(buffer, scratch).is_ok() {
            return conclude(buffer, scratch, refusal);
        }
        if let Err(refusal) = limit::charge(scratch, 1) {
            return conclude(buffer, scratch, refusal);
        }
    }
    forget(scratch);
    if scratch.parse == limit::WHOLE_INTEREST {
        observe::request(scratch, false);
        _ = expect::expect_answer(scratch, (scratch.link.hides_tags == 0).into());
        reroute::on_interest(scratch, buffer.0);
    }
    report(buffer, scratch, scratch.outcome);
    faces::note_passed(scratch);
    XDP_PASS
}

#[inline(always)]
fn is_alert(scratch: &Scratch) -> bool {
    let (window, name) = (Masked::of(&scratch.window), scratch.frame.packet.name);
    let word = |at: usize| window.word(name.at + at) == ALERT_PREFIX[..].word(at);
    config().flood.is_on != 0 && word(0) && word(8) && word(12) && name.len >= ALERT_PREFIX.len()
}

/// In generic mode a datagram may still wait for a NIC to finish its checksum, which only TC can tell.
#[inline(always)]
fn may_answer_in_place(scratch: &Scratch) -> bool {
    scratch.link.xdp_tx != 0 && (scratch.link.is_generic == 0 || !scratch.frame.envelope.route.carrier.is_udp())
}

#[inline(always)]
fn hand_to_tc(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<(), Outcome> {
    require(link_state(&scratch.link).is_some_and(|state| state.begin_handover(scratch.now)), Outcome::NoHandover)?;
    handover::disguise(scratch, handover::HANDED);
    handover::store_header(buffer, scratch)
}

/// Turns the frame into the reply. On failure the frame is as it came.
#[inline(always)]
fn answer_in_place(buffer: XdpBuffer, scratch: &mut Scratch) -> Result<(), Outcome> {
    require(may_answer_in_place(scratch), Outcome::HandedToTc)?;
    forget(scratch);
    let face = reply::plan(scratch)?;
    let leaves_as_it_came = scratch.exit.ifindex == scratch.ifindex && scratch.exit.tag.id() == scratch.tag.id();
    let is_one_frame = scratch.cut.count == 1 && scratch.frame.lp.acks.len == 0 && face.unacked.bits == 0;
    require(leaves_as_it_came && is_one_frame && scratch.len == buffer.linear().len(), Outcome::HandedToTc)?;
    reply::write_piece_headers::inlined(scratch, 0)?;
    match lookup::fill(buffer, scratch, 0) {
        Ok(()) => reply::count_hit(scratch, face),
        Err(failure) => {
            buffer.restore(scratch).map_err(|_| Outcome::Lost)?;
            return Err(if failure == Outcome::NoBuffer { Outcome::HandedToTc } else { failure });
        }
    }
    Ok(())
}

stage! {
    /// Notes the arrival, and tags the Data if the policy says so. The error is `Forged`, or the event to count.
    fn on_data(scratch, context: *mut xdp_md) {
        scratch.now = now();
        poison::screen(scratch)?;
        _ = arrival::on_data_arrival(scratch);
        if scratch.frame.lp.has(HAS_CACHE_POLICY) || !should_tag(scratch) {
            return Ok(());
        }
        Err(add_tag(scratch, context).map_or(Outcome::TagDidNotFit, |()| Outcome::Tagged))
    }
}

#[inline(always)]
fn should_tag(scratch: &mut Scratch) -> bool {
    let tagging = config().tagging;
    let is_listed = tagging != Tagging::NONE
        && (admit::check_prefix(scratch).is_err()
            || admit::is_condemned(scratch)
            || poison::has_poisoned_name(scratch)
            || reroute::is_held_fresh(scratch)
            || tagging == Tagging::REFUSED && admit::decide(scratch, false).is_err());
    is_listed && splice::is_ours(scratch)
}

stage! {
    fn add_tag(scratch, context: *mut xdp_md) {
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        let head = no_cache::tag(out, window, &scratch.frame, scratch.link.mtu as usize).ok_or(Outcome::OverMtu)?;
        splice::note_head(scratch, head);
        splice::apply_head(scratch, context)
    }
}

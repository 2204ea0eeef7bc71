//! TC egress: learns Data from what the forwarder sends. It never changes or drops a frame.

use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Outcome,
    decide::{arrival::arrival_key, face::Direction},
    layout::{Event, Scratch, Time},
    wire::{Bytes, envelope::ETHERTYPE_NDN, lp::HAS_CACHE_POLICY, require, tlv},
};

use crate::{
    admit,
    buffer::{Buffer, Skb},
    faces, glance,
    maps::{self, ARRIVALS, config, count, now, value},
    memory::Masked,
    observe, poison,
    read::{LEAVING, read_frame},
    reroute, settle,
};

#[inline(always)]
pub fn on_frame(skb: Skb) {
    if !skb.is_from_this_host() || !glance::may_be_ndn(skb.linear(), ETHERTYPE_NDN, true) {
        return;
    }
    let Some(scratch) = maps::scratch() else { return };
    (scratch.ifindex, scratch.tag) = (skb.ifindex().into(), skb.offloaded_tag());
    // A later IP fragment has no ports to give the rest of its face.
    scratch.face.ifindex = skb.ifindex();
    if skb.copy_to(scratch).is_err() {
        return;
    }
    let parsed = read_frame(scratch, LEAVING);
    let uid = config().forwarder_uid;
    if uid != u64::MAX && scratch.frame.envelope.route.carrier.is_udp() && uid != skb.sender_uid().into() {
        return;
    }
    if scratch.frame.lp.flags != 0 {
        _ = note_face(scratch);
        if config().flood.is_on != 0 {
            _ = settle::settle(scratch);
        }
    }
    let outcome = match parsed {
        Ok(()) if scratch.frame.packet.kind == tlv::DATA => Some(offer_data(scratch).err().unwrap_or(Outcome::Offered)),
        Err(Outcome::Fragment) if is_wanted_fragment(scratch) => {
            Some(observe::frame(scratch, 0, (Time(0), 0)).err().unwrap_or(Outcome::OfferedFragment))
        }
        Err(Outcome::LongName) if scratch.frame.packet.kind == tlv::DATA => Some(Outcome::NotCacheable),
        Err(Outcome::Nack) if config().reroutes != 0 => {
            _ = reroute::on_nack(scratch);
            None
        }
        _ => None,
    };
    remember_first_fragment(scratch, matches!(outcome, Some(Outcome::Offered | Outcome::OfferedFragment)));
    if let Some(outcome) = outcome {
        count(scratch, outcome);
        debug!(&TcContext::new(skb.0), "egress: link {} outcome {}", scratch.ifindex, outcome as u32);
    }
}

stage! {
    /// Identifies the face, and takes note of the forwarder's Acks.
    fn note_face(scratch) {
        faces::identify(scratch, Direction::Out);
        let acks = scratch.frame.lp.acks;
        if acks.len != 0 && let Some(face) = faces::existing(scratch) {
            face.unacked.acknowledged_up_to(Masked::of(&scratch.window).be64(acks.end() - 8));
        }
        Ok(())
    }
}

stage! {
    fn offer_data(scratch) {
        scratch.now = now();
        faces::renew_face(scratch)?;
        reroute::on_data(scratch)?;
        let key = arrival_key(&config().secret, Masked::of(&scratch.window), &scratch.frame, scratch.name);
        let note = value(ARRIVALS.get_ptr_mut(key));
        let (arrived, no_cache) =
            note.map_or((Time(0), 0), |note| (note.time_of(Masked::of(&scratch.window), &scratch.frame), note.no_cache));
        require(no_cache == 0 && !scratch.frame.lp.has(HAS_CACHE_POLICY), Outcome::NoCache)?;
        admit::check_prefix(scratch)?;
        // The forgery had earned a place, so the genuine Data need not earn it again.
        let flags = if poison::has_poisoned_name(scratch) { Event::ADMITTED } else { admit::decide(scratch, true)? };
        observe::frame(scratch, flags, (arrived, key))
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

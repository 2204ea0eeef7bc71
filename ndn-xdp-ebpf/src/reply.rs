//! Building replies, and TC ingress, which sends those that XDP cannot: for want of tailroom, in
//! several frames, or where only TC can see the VLAN tag.

use aya_ebpf::{
    bindings::{__sk_buff, TC_ACT_SHOT},
    helpers::bpf_get_prandom_u32,
    programs::TcContext,
};
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Group, Outcome,
    decide::{
        face::{Face, Unacked},
        reply::{Cut, MAX_PIECES, Outgoing, route_back},
    },
    layout::{Link, Scratch},
    wire::{MAX_FRAME, checksum::Sum, envelope::Route, tlv},
};

use crate::{
    TCX_NEXT,
    buffer::{Buffer, Skb},
    faces, glance, handover, limit, lookup,
    maps::{self, ARENA, SLOTS, config, count, read_clock},
    memory::{Masked, load, store},
    observe, poison,
    read::{ARRIVING, read_frame},
    refusal,
};

#[inline(always)]
pub fn on_frame(skb: Skb) -> i32 {
    if glance::may_be_reliable(skb.linear()) {
        if let Some(scratch) = maps::link(skb.ifindex()).and_then(|link| begin(skb, link)) {
            faces::note_ethernet_frame(scratch);
        }
        return TCX_NEXT;
    }
    let Some(scratch) = take_over(skb) else { return TCX_NEXT };
    let mut outcome = answer(scratch, skb.0).err().unwrap_or(Outcome::ServedByTc);
    read_clock(scratch);
    if !matches!(outcome, Outcome::ServedByTc | Outcome::Forged) && scratch.is_for_forwarder & config().flood.is_on != 0
    {
        scratch.parse = limit::parse_of(outcome);
        outcome = limit::charge(scratch, 1).err().unwrap_or(outcome);
    }
    count(scratch, outcome);
    debug!(&TcContext::new(skb.0), "tc: link {} outcome {}", scratch.ifindex, outcome as u32);
    if matches!(outcome.group(), Group::Served | Group::Missed) {
        observe::request(scratch, outcome == Outcome::ServedByTc);
    }
    let remainder = match outcome {
        Outcome::ServedByTc if scratch.frame.lp.acks.len == 0 => return skb.send(),
        Outcome::ServedByTc => cut_down_to_acks(scratch, skb.0),
        _ if outcome.group() == Group::Dropped => {
            if scratch.owes_reply == 0 {
                return TC_ACT_SHOT;
            }
            // Without this the peer only sends the frame again.
            _ = refusal::send_refusal(scratch, skb.0);
            if scratch.frame.lp.acks.len == 0 {
                return TC_ACT_SHOT;
            }
            cut_down_to_acks(scratch, skb.0)
        }
        _ => give_back(skb, scratch),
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

/// Puts the Interest in the window, as it arrived, if XDP handed this frame over.
#[inline(always)]
fn take_over(skb: Skb) -> Option<&'static mut Scratch> {
    if !glance::may_be_ndn(skb.linear(), handover::HANDED, false) {
        return None;
    }
    let &mut [low, middle, high] = skb.linear().first_mut::<[u16; 3]>()?;
    let link = maps::link(skb.ifindex())?;
    if u64::from(low) | u64::from(middle) << 16 | u64::from(high) << 32 == link.mac.0 || skb.len() > MAX_FRAME {
        return None;
    }
    let scratch = begin(skb, link)?;
    handover::reveal(scratch, handover::HANDED).ok()?;
    Some(scratch)
}

#[inline(always)]
fn begin(skb: Skb, link: &Link) -> Option<&'static mut Scratch> {
    let scratch = maps::scratch()?;
    (scratch.ifindex, scratch.link, scratch.tag) = (skb.ifindex().into(), *link, skb.offloaded_tag());
    skb.copy_to(scratch).ok().map(|()| scratch)
}

#[inline(always)]
fn give_back(skb: Skb, scratch: &mut Scratch) -> Result<(), Outcome> {
    faces::note_passed(scratch);
    if scratch.link.is_generic != 0 && !scratch.frame.envelope.route.carrier.is_udp() {
        handover::disguise(scratch, handover::RETURNED);
    }
    skb.restore(scratch)
}

stage! {
    /// Sends the reply. Its last frame is left in the buffer, unless Acks must still go up in that.
    fn answer(scratch, context: *mut __sk_buff) {
        read_frame(scratch, ARRIVING)?;
        if scratch.frame.packet.kind != tlv::INTEREST {
            read_clock(scratch);
            return poison::screen(scratch).and(Err(Outcome::Data));
        }
        lookup::find(scratch)?;
        let face = plan(scratch)?;
        if face.unacked.bits != 0 {
            // These only spare the peer a retransmission, so the reply goes on without them.
            _ = send_owed_acks(scratch, context, face.unacked.newest, face.unacked.bits);
            face.unacked.bits = 0;
        }
        if scratch.cut.count > 1 && scratch.reply_route.carrier.is_udp() {
            scratch.cut.is_marked = face.is_flooded_by(scratch.cut.size, scratch.now, &config().marking).into();
        }
        send_pieces(scratch, context)?;
        count_hit(scratch, face);
        Ok(())
    }
}

/// Fills `cut` and `reply_route` for the Data that was found, if its face may be answered.
#[inline(always)]
pub fn plan(scratch: &mut Scratch) -> Result<&'static mut Face, Outcome> {
    scratch.cut = Cut::new(scratch.stored.packet.len, &scratch.frame, &scratch.link, config())?;
    let face = faces::of_sender(scratch)?;
    let route = &scratch.frame.envelope.route;
    face.permit(route, scratch.tag, scratch.cut.size, scratch.now, config())?;
    route_back(&mut scratch.reply_route, route, &scratch.link, face);
    Ok(face)
}

#[inline(always)]
pub fn count_hit(scratch: &Scratch, face: &mut Face) {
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
        for index in 0..MAX_PIECES {
            let is_last = index + 1 >= scratch.cut.count;
            write_piece_headers(scratch, index)?;
            fill_piece(scratch, context, index)?;
            if !is_last || scratch.frame.lp.acks.len != 0 {
                Skb(context).send_copy()?;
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
        let sequence = next_sequence(scratch);
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        let (outgoing, route, interest) = (&mut scratch.outgoing, &scratch.reply_route, &scratch.frame.lp);
        outgoing.begin(out, route, Outgoing::piece_size(&scratch.cut, index, interest), sequence as u16);
        outgoing.put_piece_header(out, (&scratch.cut, index, sequence), (window, interest));
        if !route.carrier.is_udp() {
            return Ok(());
        }
        let region = ARENA.get(scratch.stored.region).ok_or(Outcome::Replaced)?;
        let body = scratch.stored.sum(region, scratch.cut.piece(index));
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
        lookup::fill(Skb(context), scratch, scratch.cut.piece(index).at)?;
        finish_checksum(Skb(context), scratch)
    }
}

stage! {
    fn send_owed_acks(scratch, context: *mut __sk_buff, newest: u64, bits: u64) {
        let unacked = Unacked { newest, bits };
        begin_idle(scratch, tlv::size(Outgoing::owed_acks_size(unacked)))?;
        scratch.outgoing.put_owed_acks(Masked::of_mut(&mut scratch.headers), unacked);
        fill_idle(scratch, context)?;
        Skb(context).send_copy()
    }
}

stage! {
    /// Makes the frame an IDLE packet for the forwarder, with the Acks that rode on the Interest.
    fn cut_down_to_acks(scratch, context: *mut __sk_buff) {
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
        let datagram_id = next_sequence(scratch) as u16;
        scratch.outgoing.begin(Masked::of_mut(&mut scratch.headers), &scratch.reply_route, len, datagram_id);
        Ok(())
    }
}

stage! {
    fn fill_idle(scratch, context: *mut __sk_buff) {
        if scratch.reply_route.carrier.is_udp() {
            seal_udp(scratch, 0)?;
        }
        lookup::fill_headers(Skb(context), scratch)?;
        finish_checksum(Skb(context), scratch)
    }
}

#[inline(always)]
pub fn finish_checksum(skb: Skb, scratch: &Scratch) -> Result<(), Outcome> {
    if scratch.reply_route.carrier.is_udp() { skb.set_udp_checksum(&scratch.outgoing) } else { Ok(()) }
}

/// Our fragments share the peer's reassembler with the forwarder's, which count up from zero. Each
/// CPU starts at a random place far from there.
#[inline(always)]
fn next_sequence(scratch: &mut Scratch) -> u64 {
    if scratch.sequence == 0 {
        // SAFETY: takes no arguments.
        scratch.sequence = 1 << 63 | u64::from(unsafe { bpf_get_prandom_u32() }) << 30;
    }
    scratch.sequence += 1;
    scratch.sequence
}

//! Hinting Interests to monitors, and watching what comes back.

use aya_ebpf::bindings::xdp_md;
use ndn_xdp_common::{
    Outcome,
    decide::reroute::{self, BEFORE_HINT_WORDS, Holder, MAX_HINT, Monitor},
    layout::{FaceRoles, Scratch},
    wire::{Span, Writer, packet::FORWARDING_HINT, require, same_bytes, tlv},
};

use crate::{
    maps::{HOLDERS, MONITORS, config, count, value},
    memory::Masked,
    roles, splice,
};

#[inline(always)]
fn holder(scratch: &Scratch) -> Result<(Holder, &'static mut Monitor), Outcome> {
    let holder = *value(HOLDERS.get_ptr_mut(&scratch.name)).ok_or(Outcome::NotStored)?;
    Ok((holder, value(MONITORS.get_ptr_mut(holder.monitor.into())).ok_or(Outcome::NotStored)?))
}

/// Call for a whole Interest on its way to the forwarder. It leaves the window as it is.
#[inline(always)]
pub fn on_interest(scratch: &mut Scratch, context: *mut xdp_md) {
    if config().reroutes != 0 {
        match add_hint(scratch, context) {
            Ok(()) => count(scratch, Outcome::Hinted),
            Err(Outcome::Suspended) => count(scratch, Outcome::Suspended),
            Err(_) => {}
        }
    }
}

stage! {
    fn add_hint(scratch, context: *mut xdp_md) {
        let (holder, monitor) = holder(scratch)?;
        require(!scratch.frame.packet.has(FORWARDING_HINT) && holder.can_answer(&scratch.frame), Outcome::NotStored)?;
        // Only the first router hints. Its neighbour may have had a reason not to.
        require(splice::is_ours(scratch) && !roles::has(scratch, FaceRoles::ROUTER), Outcome::NotStored)?;
        monitor.check(scratch.now)?;
        let before = reroute::before_hint(Masked::of(&scratch.window), &scratch.frame, tlv::NONCE).ok_or(Outcome::Unsupported)?;
        let hint_len = monitor.hint_len.min(MAX_HINT);
        begin_hinted(scratch, before.at, hint_len)?;
        copy_before_hint(scratch, before.at, before.len)?;
        let mut writer = Writer { bytes: Masked::of_mut(&mut scratch.headers), at: scratch.outgoing.headers };
        writer.copy::<{ MAX_HINT / 8 }>(Masked::of(&monitor.hint), Span { at: 0, len: hint_len });
        scratch.outgoing.headers = writer.at;
        splice::apply_head(scratch, context)?;
        monitor.on_hinted(scratch.name, scratch.frame.packet.lifetime_ms, scratch.now);
        Ok(())
    }
}

stage! {
    fn begin_hinted(scratch, value_at: usize, hint_len: usize) {
        let (out, window) = (Masked::of_mut(&mut scratch.headers), Masked::of(&scratch.window));
        let head = reroute::begin(out, window, &scratch.frame, (value_at, hint_len), scratch.link.mtu as usize);
        splice::note_head(scratch, head.ok_or(Outcome::OverMtu)?);
        Ok(())
    }
}

stage! {
    fn copy_before_hint(scratch, at: usize, len: usize) {
        let mut writer = Writer { bytes: Masked::of_mut(&mut scratch.headers), at: scratch.outgoing.headers };
        writer.copy::<BEFORE_HINT_WORDS>(Masked::of(&scratch.window), Span { at, len });
        scratch.outgoing.headers = writer.at;
        Ok(())
    }
}

/// Call for Data that leaves. Fails if a monitor holds it, so that we need not.
#[inline(always)]
pub fn on_data(scratch: &Scratch) -> Result<(), Outcome> {
    let Some((_, monitor)) = (config().reroutes != 0).then(|| holder(scratch).ok()).flatten() else { return Ok(()) };
    monitor.on_data(scratch.name);
    require(!monitor.is_in_use(scratch.now), Outcome::Refused)
}

/// Whether a monitor answers every Interest for the frame's Data, so that the forwarder need not store it.
#[inline(always)]
pub fn is_held_fresh(scratch: &Scratch) -> bool {
    config().reroutes != 0
        && holder(scratch).is_ok_and(|(holder, monitor)| holder.is_fresh != 0 && monitor.is_in_use(scratch.now))
}

stage! {
    /// Call for a Nack that leaves, once its name is read. If its Interest had our hint, the consumer's next try then goes to the producer.
    pub fn on_nack(scratch) {
        let (monitor, window) = (holder(scratch)?.1, Masked::of(&scratch.window));
        let hint = reroute::before_hint(window, &scratch.frame, tlv::FORWARDING_HINT).ok_or(Outcome::Nack)?;
        require(same_bytes(window, Span { at: hint.end(), len: monitor.hint_len }, Masked::of(&monitor.hint), 0), Outcome::Nack)?;
        monitor.suspend(scratch.now).inspect_err(|&event| count(scratch, event))
    }
}

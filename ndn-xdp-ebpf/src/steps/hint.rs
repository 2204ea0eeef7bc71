//! Sending an Interest to the monitor that holds its Data, by a ForwardingHint, and watching what comes back.

use ndn_xdp_common::{
    Reason,
    config::FaceRoles,
    require,
    rewrite::hint::{BEFORE_HINT_WORDS, HeldBy, MAX_HINT, Monitor, before_hint, begin},
    wire::{Span, Writer, packet::FORWARDING_HINT, same_bytes, tlv},
};

use super::{parse, roles, splice};
use crate::sys::{
    maps,
    maps::{Access, HOLDERS, config},
    memory::hint_of,
    state::{Counters, Input, Rewrite},
    xdp::XdpBuffer,
};

#[inline(always)]
fn holder<'a>(input: &Input, monitors: &'a mut Access<Monitor>) -> Option<(HeldBy, &'a mut Monitor)> {
    let holder = maps::lookup(&HOLDERS, &input.name)?;
    Some((holder, monitors.get(holder.monitor.into())?))
}

/// Call for a miss on its way to the forwarder.
#[inline(always)]
pub fn on_interest(
    buffer: XdpBuffer,
    input: &mut Input,
    monitors: &mut Access<Monitor>,
    rewrite: &mut Rewrite,
    counters: &mut Counters,
) {
    if config().adds_hints != 0 {
        parse::hash_name(input);
        match add_hint(buffer, input, monitors, rewrite) {
            Ok(()) => counters.count(Reason::Hinted),
            Err(Reason::Suspended) => counters.count(Reason::Suspended),
            Err(_) => {}
        }
    }
}

global_fn! {
    fn add_hint(buffer: XdpBuffer, input: &Input, monitors: &mut Access<Monitor>, rewrite: &mut Rewrite) -> Result<(), Reason> {
        let (holder, monitor) = holder(input, monitors).ok_or(Reason::NotStored)?;
        require(!input.frame.packet.has(FORWARDING_HINT) && holder.can_answer(&input.frame), Reason::NotStored)?;
        // Only the first router hints. Its neighbour may have had a reason not to.
        require(input.is_for_this_host() && !roles::has(input, FaceRoles::ROUTER), Reason::NotStored)?;
        monitor.check(input.now)?;
        let before = before_hint(&input.copy, &input.frame, tlv::NONCE).ok_or(Reason::Unsupported)?;
        let hint_len = monitor.hint_len.min(MAX_HINT);
        write_hinted_headers(input, rewrite, before.at, hint_len)?;
        copy_up_to_hint(input, rewrite, before.at, before.len);
        let mut writer = Writer { bytes: &mut rewrite.bytes, at: rewrite.head.len };
        writer.copy::<{ MAX_HINT / 8 }>(hint_of(monitor), Span { at: 0, len: hint_len });
        rewrite.head.len = writer.at;
        splice::replace_head(buffer, input, rewrite)?;
        monitor.on_hinted(input.name, input.frame.packet.lifetime_ms, input.now);
        Ok(())
    }
}

global_fn! {
    fn write_hinted_headers(input: &Input, rewrite: &mut Rewrite, value_at: usize, hint_len: usize) -> Result<(), Reason> {
        let head = begin(&mut rewrite.bytes, &input.copy, &input.frame, (value_at, hint_len), input.iface.mtu as usize);
        rewrite.head = head.ok_or(Reason::OverMtu)?;
        Ok(())
    }
}

global_fn! {
    fn copy_up_to_hint(input: &Input, rewrite: &mut Rewrite, at: usize, len: usize) -> () {
        let mut writer = Writer { bytes: &mut rewrite.bytes, at: rewrite.head.len };
        writer.copy::<BEFORE_HINT_WORDS>(&input.copy, Span { at, len });
        rewrite.head.len = writer.at;
    }
}

/// Call for Data that leaves. Fails if a monitor holds it, so that we need not.
#[inline(always)]
pub fn on_data(input: &Input, monitors: &mut Access<Monitor>) -> Result<(), Reason> {
    if config().adds_hints != 0
        && let Some((_, monitor)) = holder(input, monitors)
    {
        monitor.on_data(input.name);
        return require(!monitor.is_in_use(input.now), Reason::Refused);
    }
    Ok(())
}

/// Whether a monitor answers every Interest for the input's Data, so that the forwarder need not store it.
#[inline(always)]
pub fn is_held_fresh(input: &Input, monitors: &mut Access<Monitor>) -> bool {
    config().adds_hints != 0
        && holder(input, monitors).is_some_and(|(holder, monitor)| holder.is_fresh != 0 && monitor.is_in_use(input.now))
}

global_fn! {
    /// Call for a Nack that leaves, once its name is read. If its Interest had our hint, the consumer's next try then
    /// goes to the producer.
    pub fn on_nack(input: &Input, monitors: &mut Access<Monitor>, counters: &mut Counters) -> () {
        let Some((_, monitor)) = holder(input, monitors) else { return };
        let Some(before) = before_hint(&input.copy, &input.frame, tlv::FORWARDING_HINT) else { return };
        let hint = Span { at: before.end(), len: monitor.hint_len };
        if same_bytes(&input.copy, hint, hint_of(monitor), 0) && let Err(reason) = monitor.suspend(input.now) {
            counters.count(reason);
        }
    }
}

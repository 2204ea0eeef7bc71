//! Events for the agent.

use aya_ebpf::{
    bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP},
    helpers::bpf_ringbuf_output,
};
use ndn_xdp_common::{
    Outcome,
    face::Direction,
    layout::{Event, FaceRoles, Scratch},
    wire::{MAX_FRAME, MAX_NAME, Writer, packet::CAN_BE_PREFIX, require},
};

use crate::{
    faces,
    maps::{EVENTS, LIVE, config, count, read_clock},
    memory::{Masked, length, load},
    roles,
};

const MAX_ALERT: usize = 512;

/// Reports an Interest, within its sender's budget, if the agent has a use for it. `now` must be filled.
#[inline(always)]
pub fn request(scratch: &mut Scratch, is_hit: bool) {
    let config = config();
    if config.observes_requests == 0 && (is_hit || !is_telling_miss(scratch)) {
        return;
    }
    if scratch.budget.take(&scratch.frame.envelope.route.from, scratch.now, &config.secret)
        && send_request(scratch, if is_hit { Event::HIT } else { 0 }).is_err()
    {
        count(scratch, Outcome::SampleLost);
    }
}

/// Whether the miss may lead to an alias, or calls for a check.
#[inline(always)]
fn is_telling_miss(scratch: &Scratch) -> bool {
    scratch.frame.packet.has(CAN_BE_PREFIX) || scratch.outcome == Outcome::Unverified as usize
}

stage! {
    fn send_request(scratch, flags: u32) {
        faces::identify(scratch, Direction::In);
        let flags = flags | if roles::has(scratch, FaceRoles::ROUTER) { Event::FROM_ROUTER } else { 0 };
        let interest = &scratch.frame.packet;
        let flags = flags | if interest.has(CAN_BE_PREFIX) { Event::CAN_BE_PREFIX } else { 0 };
        scratch.request_event =
            Event { kind: Event::REQUEST, flags, face: scratch.face, at: scratch.now, key: scratch.name.0 };
        let mut name = Writer { bytes: Masked::of_mut(&mut scratch.headers), at: 0 };
        name.copy::<{ MAX_NAME / 8 }>(Masked::of(&scratch.window), interest.name);
        send::<MAX_NAME>(&raw const scratch.request_event, interest.name.len, false)
    }
}

stage! {
    /// Sends the window's push-back alert to the agent, within its sender's budget.
    pub fn alert(scratch) {
        read_clock(scratch);
        let is_short = scratch.len <= MAX_ALERT;
        require(is_short && scratch.budget.take(&scratch.frame.envelope.route.from, scratch.now, &config().secret), Outcome::Alert)?;
        scratch.frame_event.kind = Event::ALERT;
        send::<MAX_ALERT>(&raw const scratch.frame_event, scratch.len, false)
    }
}

/// Sends the window's frame, which the forwarder has sent, to the agent.
#[inline(always)]
pub fn frame(scratch: &mut Scratch, flags: u32) -> Result<(), Outcome> {
    send_frame(scratch, Event::FRAME, flags, wakes_agent())
}

/// The same for a frame that has arrived. The agent needs it only once the Data leaves.
#[inline(always)]
pub fn arrival(scratch: &mut Scratch, flags: u32) -> Result<(), Outcome> {
    send_frame(scratch, Event::ARRIVAL, flags, false)
}

#[inline(always)]
pub fn unchecked_face(scratch: &mut Scratch) -> Result<(), Outcome> {
    send_frame(scratch, Event::UNCHECKED_FACE, 0, wakes_agent())
}

/// A wake-up costs an interrupt. While Data flows, the agent polls instead.
#[inline(always)]
fn wakes_agent() -> bool {
    LIVE.get(0).is_some_and(|live| load(&live.agent_sleeps) != 0)
}

#[inline(always)]
fn send_frame(scratch: &mut Scratch, kind: u32, flags: u32, wakes: bool) -> Result<(), Outcome> {
    scratch.frame_event = Event { kind, flags, face: scratch.face, at: scratch.now, key: scratch.link.ifindex.into() };
    send::<MAX_FRAME>(&raw const scratch.frame_event, scratch.len.min(MAX_FRAME), wakes)
}

/// Sends an event and the `len` bytes that follow it in the scratch memory.
#[inline(always)]
fn send<const MAX: usize>(event: *const Event, len: usize, wakes: bool) -> Result<(), Outcome> {
    let len = size_of::<Event>() + length::<MAX>(len).ok_or(Outcome::RingFull)?;
    let flags = if wakes { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    let ring = (&raw const EVENTS).cast_mut().cast();
    // SAFETY: `Scratch` has a buffer of at least `MAX` bytes directly after each event.
    let status = unsafe { bpf_ringbuf_output(ring, event.cast_mut().cast(), len as u64, flags.into()) };
    require(status == 0, Outcome::RingFull)
}

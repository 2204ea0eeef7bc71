//! What the agent is told through the ring buffer.

use ndn_xdp_common::{
    Reason,
    config::FaceRoles,
    events::Event,
    face::{Direction, FaceKey},
    wire::{MAX_NAME, Writer, packet::CAN_BE_PREFIX},
};

use super::roles;
use crate::sys::{
    helpers::{read_clock, send_frame_event, send_request_event},
    maps::{LIVE, config},
    memory::load,
    state::{Counters, Faces, Input, Sampler},
};

const MAX_ALERT: usize = 512;

/// These two report an Interest, within its sender's budget.
#[inline(always)]
pub fn sample_hit(input: &Input, sampler: &mut Sampler, counters: &mut Counters) {
    sample(input, sampler, counters, Event::HIT);
}

#[inline(always)]
pub fn sample_miss(input: &Input, sampler: &mut Sampler, counters: &mut Counters) {
    sample(input, sampler, counters, 0);
}

#[inline(always)]
fn sample(input: &Input, sampler: &mut Sampler, counters: &mut Counters, flags: u32) {
    if let Some(unsampled) = sampler.budget.take(&input.flow().from, input.now, &config().secret)
        && report_request(input, sampler, flags | u32::from(unsampled) << Event::UNSAMPLED_SHIFT).is_err()
    {
        counters.count(Reason::SampleLost);
    }
}

global_fn! {
    fn report_request(input: &Input, sampler: &mut Sampler, flags: u32) -> Result<(), Reason> {
        let interest = &input.frame.packet;
        let face = FaceKey::new(input.flow(), Direction::In, input.ifindex, input.tag, &config().set_hasher);
        sampler.event = Event { kind: Event::REQUEST, flags, face, at: input.now, ifindex: input.ifindex };
        if roles::has(input, FaceRoles::ROUTER) {
            sampler.event.flags |= Event::FROM_ROUTER;
        }
        if interest.has(CAN_BE_PREFIX) {
            sampler.event.flags |= Event::CAN_BE_PREFIX;
        }
        Writer { bytes: &mut sampler.name, at: 0 }.copy::<{ MAX_NAME / 8 }>(&input.copy, interest.name);
        send_request_event(sampler, interest.name.len)
    }
}

global_fn! {
    /// Sends a neighbour's push-back alert to the agent, within that neighbour's budget.
    pub fn report_alert(input: &mut Input, sampler: &mut Sampler) -> () {
        read_clock(input);
        if input.len <= MAX_ALERT && sampler.budget.take(&input.flow().from, input.now, &config().secret).is_some() {
            input.event.kind = Event::ALERT;
            // Another alert follows one that is lost.
            _ = send_frame_event(input, false);
        }
    }
}

/// A frame that the forwarder has sent to the identified face.
#[inline(always)]
pub fn report_leaving_frame(input: &mut Input, faces: &Faces, flags: u32) -> Result<(), Reason> {
    report_frame(input, faces, Event::FRAME, flags, is_agent_asleep())
}

/// The agent needs an arriving frame only once its Data leaves, so it is not woken.
#[inline(always)]
pub fn report_arriving_frame(input: &mut Input, faces: &Faces, flags: u32) -> Result<(), Reason> {
    report_frame(input, faces, Event::ARRIVAL, flags, false)
}

#[inline(always)]
pub fn report_unchecked_face(input: &mut Input, faces: &Faces) -> Result<(), Reason> {
    report_frame(input, faces, Event::UNCHECKED_FACE, 0, is_agent_asleep())
}

/// A wake-up costs an interrupt. While Data flows, the agent polls instead.
#[inline(always)]
fn is_agent_asleep() -> bool {
    LIVE.get(0).is_some_and(|live| load(&live.agent_sleeps) != 0)
}

#[inline(always)]
fn report_frame(input: &mut Input, faces: &Faces, kind: u32, flags: u32, wakes_agent: bool) -> Result<(), Reason> {
    input.event = Event { kind, flags, face: faces.key, at: input.now, ifindex: input.iface.ifindex.into() };
    send_frame_event(input, wakes_agent)
}

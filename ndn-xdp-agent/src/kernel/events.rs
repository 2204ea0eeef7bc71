//! The ring buffers: events for the agent, the frames for `dump`, and the debug trace.

use std::os::fd::AsFd;

use aya::{
    Ebpf,
    maps::{MapData, RingBuf},
};
use ndn_xdp_common::{
    Reason,
    events::{Event, TraceRecord},
};

use super::{Doing, Readiness, Result, take_map};

pub struct Events(RingBuf<MapData>);

impl Events {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        take_map(object, "EVENTS").map(Self)
    }

    /// Puts the next event's name or frame into `bytes`.
    pub fn next(&mut self, bytes: &mut Vec<u8>) -> Option<Event> {
        next_event(&mut self.0, bytes)
    }

    /// Rings when a program wakes the agent.
    pub fn readiness(&self) -> Result<Readiness> {
        Readiness::new(self.0.as_fd().try_clone_to_owned().doing("watch the ring buffer")?)
    }
}

fn next_event(ring: &mut RingBuf<MapData>, bytes: &mut Vec<u8>) -> Option<Event> {
    let record = ring.next()?;
    let (event, rest) = record.split_at_checked(size_of::<Event>())?;
    bytes.clear();
    bytes.extend(rest);
    Some(bytemuck::pod_read_unaligned(event))
}

pub struct DumpRing(RingBuf<MapData>);

impl DumpRing {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        take_map(object, "DUMP").map(Self)
    }

    /// Puts the next frame into `frame`.
    pub fn next(&mut self, frame: &mut Vec<u8>) -> Option<Event> {
        next_event(&mut self.0, frame)
    }
}

pub struct Trace(RingBuf<MapData>);

impl Trace {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        take_map(object, "TRACE").map(Self)
    }

    /// Logs what the programs have written, up to a limit, so that fast traffic cannot keep us here.
    pub fn flush(&mut self) {
        const MOST: usize = 8192;
        for _ in 0..MOST {
            let Some(record) = self.0.next() else { return };
            let TraceRecord { program, ifindex, reason } = bytemuck::pod_read_unaligned(&record);
            let program = match program {
                TraceRecord::XDP => "xdp",
                TraceRecord::TC_INGRESS => "tc",
                _ => "egress",
            };
            if let Some(reason) = Reason::ALL.get(reason as usize) {
                let group = format!("{:?}", reason.group()).to_lowercase();
                tracing::debug!("{program}: link {ifindex} outcome {group}/{}", reason.label());
            }
        }
    }
}

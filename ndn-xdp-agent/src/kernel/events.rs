//! The two ring buffers: events for the agent, and the debug trace.

use std::os::fd::AsFd;

use aya::{
    Ebpf,
    maps::{MapData, RingBuf},
};
use ndn_xdp_common::{Reason, events::Event};

use super::{Doing, Readiness, Result, take_map};

pub struct Events(RingBuf<MapData>);

impl Events {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        take_map(object, "EVENTS").map(Self)
    }

    /// Puts the next event's name or frame into `bytes`.
    pub fn next(&mut self, bytes: &mut Vec<u8>) -> Option<Event> {
        let record = self.0.next()?;
        let (event, rest) = record.split_at_checked(size_of::<Event>())?;
        bytes.clear();
        bytes.extend(rest);
        Some(bytemuck::pod_read_unaligned(event))
    }

    /// Rings when a program wakes the agent.
    pub fn readiness(&self) -> Result<Readiness> {
        Readiness::new(self.0.as_fd().try_clone_to_owned().doing("watch the ring buffer")?)
    }
}

pub struct Trace(aya_log::EbpfLogger<ReasonNamer>);

/// Each line of the trace ends in a reason's number, because BPF cannot look up its name.
struct ReasonNamer;

impl log::Log for ReasonNamer {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = record.args().to_string();
        let (start, number) = line.rsplit_once(' ').unwrap_or_default();
        if let Some(reason) = number.parse().ok().and_then(|number: usize| Reason::ALL.get(number)) {
            tracing::debug!("{start} {}/{}", format!("{:?}", reason.group()).to_lowercase(), reason.label());
        }
    }

    fn flush(&self) {}
}

impl Trace {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        aya_log::EbpfLogger::init_with_logger(object, ReasonNamer).map(Self).doing("open the debug trace")
    }

    /// Logs what the programs have written.
    pub fn flush(&mut self) {
        self.0.flush();
    }
}

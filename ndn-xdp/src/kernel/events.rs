//! The two ring buffers: events for the agent, and the debug trace.

use std::os::fd::AsFd;

use aya::{
    Ebpf,
    maps::{MapData, RingBuf},
};
use ndn_xdp_common::{Outcome, layout::Event};

use super::{Doing, Doorbell, Result, take_map};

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
    pub fn doorbell(&self) -> Result<Doorbell> {
        Doorbell::new(self.0.as_fd().try_clone_to_owned().doing("watch the ring buffer")?)
    }
}

pub struct Trace(aya_log::EbpfLogger<OutcomeNamer>);

/// Each line of the trace ends in an outcome's number, because BPF cannot look up its name.
struct OutcomeNamer;

impl log::Log for OutcomeNamer {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = record.args().to_string();
        let (start, number) = line.rsplit_once(' ').unwrap_or_default();
        if let Some(outcome) = number.parse().ok().and_then(|number: usize| Outcome::ALL.get(number)) {
            tracing::debug!("{start} {}/{}", format!("{:?}", outcome.group()).to_lowercase(), outcome.label());
        }
    }

    fn flush(&self) {}
}

impl Trace {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        aya_log::EbpfLogger::init_with_logger(object, OutcomeNamer).map(Self).doing("open the debug trace")
    }

    /// Logs what the programs have written.
    pub fn flush(&mut self) {
        self.0.flush();
    }
}

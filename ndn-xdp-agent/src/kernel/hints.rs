//! The tables by which XDP hints Interests to monitors.

use std::{mem::offset_of, time::Duration};

use aya::Ebpf;
use bytemuck::Zeroable;
use ndn_xdp_common::{
    hash::NameHash,
    rewrite::hint::{HeldBy, MAX_MONITORS, Monitor},
    time::Time,
};

use super::{
    Doing, HashMap, Result,
    memory::{Source, Volatile},
    mirror::Mirror,
    take_map,
};

pub struct HintTables {
    holders: Mirror<NameHash, HeldBy, HashMap<NameHash, HeldBy>>,
    monitors: Volatile<Monitor>,
}

impl HintTables {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            holders: Mirror::new(take_map(object, "HOLDERS")?),
            monitors: Volatile::open(Source::Object(object), "MONITORS", MAX_MONITORS)?,
        })
    }

    pub fn len(&self) -> usize {
        self.holders.keys().count()
    }

    pub fn set_holders(&mut self, holders: impl Iterator<Item = (NameHash, HeldBy)>) -> Result<()> {
        self.holders.replace(holders).doing("write the monitors' names")
    }

    /// `hint` is a whole ForwardingHint element.
    pub fn set_monitor(&mut self, index: usize, hint: &[u8], lease: Time, pause: Duration) {
        let mut new = Monitor { hint_len: hint.len(), ..Monitor::zeroed() };
        new.hint[..hint.len()].copy_from_slice(hint);
        if self.monitors.read(index).hint != new.hint {
            // The lease goes first, so that no program starts on a hint that is half written.
            self.monitors.write_field(index, offset_of!(Monitor, lease), Time(0));
            self.monitors.write_field(index, 0, new);
        }
        self.monitors.write_field(index, offset_of!(Monitor, pause_ns), pause.as_nanos() as u64);
        self.monitors.write_field(index, offset_of!(Monitor, lease), lease);
    }

    pub fn is_suspended(&self, index: usize, now: Time) -> bool {
        now < self.monitors.read(index).health.suspended_until
    }
}

//! What one agent leaves pinned for the next. The tests hold every pinned structure to its released layout.

#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable};

use crate::hash::Secret;

/// What the next agent needs in order to adopt the pinned maps.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Manifest {
    /// First in every version.
    pub layout: u64,
    /// The inode of the network namespace, outside which the faces mean nothing.
    pub netns: u64,
    pub secret: Secret,
    pub handover_mask: u64,
    pub slots: usize,
    pub regions: usize,
    pub pending_sets: usize,
}

impl Manifest {
    /// Covers this, the slots, the records, the aliases, the faces and the flood accounts, and how their keys are made.
    pub const LAYOUT: u64 = 3;
}

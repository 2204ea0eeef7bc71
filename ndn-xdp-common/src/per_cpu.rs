//! The memory that each CPU has for the programs, as the agent sees it.

use bytemuck::{Pod, Zeroable};

use crate::{reason::Reason, set_hash::SetHash, wire::Frame};

pub const COUNTERS: usize = 64;
const _: () = assert!(Reason::ALL.len() <= COUNTERS);

/// A CPU has this many [`PerCpu`]s, because under PREEMPT_RT one program can preempt another.
pub const SCRATCHES: u32 = 4;
const PRIVATE_WORDS: usize = 3968;

/// What became of the Interests that came by one interface. Each CPU has one for each place of an interface's state.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct IfaceCounts {
    pub served: u64,
    pub missed: u64,
    pub dropped: u64,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PerCpu {
    /// Set while a program is using it.
    pub is_taken: u64,
    /// Indexed by [`Reason`].
    pub counters: [u64; COUNTERS],
    /// The frame that was parsed last, and the hash of its name.
    pub frame: Frame,
    pub set_hash: SetHash,
    /// The rest of the programs' working memory. A BPF stack has only 512 bytes.
    private: [u64; PRIVATE_WORDS],
}

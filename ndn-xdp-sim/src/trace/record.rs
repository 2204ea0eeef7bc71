//! One request of a trace.

use ndn_xdp_common::{
    hash::{NameHash, Secret},
    time::Time,
};
use ndn_xdp_core::defence::FaceId;

/// Fixed, so that a replay gives the same result each time.
pub const SECRET: Secret = Secret([0x6e64_6e2d_7864_7021, 0x7265_706c_6179_2121]);

pub struct Record<'a> {
    pub name: NameHash,
    pub components: &'a [u8],
    pub face: FaceId,
    pub face_name: &'a [u8],
    /// From the first request. It never goes back.
    pub at: Time,
    /// The time as the trace gives it, in nanoseconds.
    pub(super) stamp: u64,
    pub size: u32,
    pub is_attack: bool,
}

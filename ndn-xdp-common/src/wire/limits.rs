//! The largest names, packets and frames that we handle.

/// The most bytes of name components that we handle.
pub const MAX_NAME: usize = 512;
/// The largest packet that NFD accepts, link headers included.
pub const MAX_PACKET: usize = 8800;
/// The most bytes of a frame that we read: the largest packet in its largest envelope, rounded up.
pub const MAX_FRAME: usize = 9216;

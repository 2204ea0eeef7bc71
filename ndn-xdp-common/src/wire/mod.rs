//! The wire format, one module a layer.
//!
//! Parsers record offsets into a [`Frame`] and copy nothing. The BPF programs call the three layers
//! one by one, with checks of their own between; [`Frame::parse`] is all three.

mod address;
mod bytes;
pub mod checksum;
pub mod data;
pub mod envelope;
mod frame;
pub mod icmp;
mod limits;
pub mod lp;
pub mod packet;
pub mod tlv;
mod usual;

pub use self::{
    bytes::{Bytes, BytesMut, Extent, Span, Writer, low_bytes, same_bytes},
    frame::Frame,
    limits::{MAX_FRAME, MAX_NAME, MAX_PACKET},
};

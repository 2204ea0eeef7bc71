//! Replacing the start of a frame with a longer one.

use ndn_xdp_common::{Reason, reply::HEADERS, rewrite::splice::mend_udp};

use crate::sys::{
    buffer::Buffer,
    state::{Input, Rewrite},
    xdp::XdpBuffer,
};

global_fn! {
    pub fn replace_head(buffer: XdpBuffer, input: &Input, rewrite: &mut Rewrite) -> Result<(), Reason> {
        if input.is_udp() {
            mend_udp(&mut rewrite.bytes, &input.copy, &input.frame, &rewrite.head);
        }
        buffer.grow_head(rewrite.head.growth)?;
        buffer.store_head::<HEADERS>(0, rewrite.bytes.as_slice(), rewrite.head.len)
    }
}

//! The frame of an XDP program.

use aya_ebpf::{bindings::xdp_md, helpers, programs::XdpContext};
use ndn_xdp_common::{Reason, barrier::verifier_barrier, iface::IfaceConfig, reply::HEADERS, wire::envelope::VlanTag};

use super::{
    buffer::{Buffer, Linear, done},
    memory::length,
    state::{Input, Reply},
};

#[derive(Clone, Copy)]
pub struct XdpBuffer(pub(super) *mut xdp_md);

impl XdpBuffer {
    #[inline(always)]
    pub fn new(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    #[inline(always)]
    pub fn linear(self) -> Linear {
        Linear { start: field!(self, data) as usize, end: field!(self, data_end) as usize }
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        field!(self, ingress_ifindex)
    }

    /// Makes this frame the input.
    #[inline(always)]
    pub fn begin(self, input: &mut Input, iface: &IfaceConfig) -> Result<(), Reason> {
        input.set_iface(iface);
        input.tag = VlanTag::NONE;
        match self.linear().copy_short_frame(input) {
            Some(len) => input.len = len,
            None => self.copy_to(input)?,
        }
        verifier_barrier(input);
        Ok(())
    }

    /// Writes the first `LEN` bytes of `from` over the start of the frame, or as many as the frame has.
    #[inline(always)]
    pub fn store_first<const LEN: usize>(self, from: &[u8]) -> Result<(), Reason> {
        match self.linear().store_block::<LEN>(from) {
            Some(()) => Ok(()),
            None => self.store_head::<LEN>(0, from, self.linear().len()),
        }
    }

    #[inline(always)]
    pub fn grow_head(self, by: usize) -> Result<(), Reason> {
        done(helper!(bpf_xdp_adjust_head(self.0, -(by as i32))))
    }
}

impl Buffer for XdpBuffer {
    #[inline(always)]
    fn len(self) -> usize {
        helper!(bpf_xdp_get_buff_len(self.0)) as usize
    }

    #[inline(always)]
    fn load(self, to: &mut [u8]) -> Result<(), Reason> {
        done(helper!(bpf_xdp_load_bytes(self.0, 0, to.as_mut_ptr().cast(), to.len() as u32)))
    }

    #[inline(always)]
    fn store(self, at: usize, from: &[u8]) -> Result<(), Reason> {
        done(helper!(bpf_xdp_store_bytes(self.0, at as u32, from.as_ptr().cast_mut().cast(), from.len() as u32)))
    }

    #[inline(always)]
    fn store_headers(self, reply: &Reply) -> Result<(), Reason> {
        // The longest envelope without a tag or a fragment header, in whole words.
        const USUAL: usize = 64;
        let headers = reply.headers.as_slice();
        let len = reply.outgoing.headers;
        if len <= USUAL { self.store_first::<USUAL>(headers) } else { self.store_head::<HEADERS>(0, headers, len) }
    }

    #[inline(always)]
    fn store_body(self, at: usize, from: &[u8]) -> Result<(), Reason> {
        let in_place = length::<HEADERS>(at).and_then(|at| self.linear().skip(at).store_body(from));
        if in_place.is_some() { Ok(()) } else { self.store(at, from) }
    }

    /// Only for a frame that is all linear.
    #[inline(always)]
    fn resize(self, len: usize) -> Result<(), Reason> {
        done(helper!(bpf_xdp_adjust_tail(self.0, len.wrapping_sub(self.linear().len()) as i32)))
    }
}

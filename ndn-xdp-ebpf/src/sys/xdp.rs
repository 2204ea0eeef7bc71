//! The frame of an XDP program.

use aya_ebpf::{bindings::xdp_md, helpers, programs::XdpContext};
use aya_log_ebpf::debug;
use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    iface::IfaceConfig,
    reply::HEADERS,
    wire::{BytesMut, envelope::VlanTag},
};

use super::{
    buffer::{Buffer, FIRST_WORDS, Linear, done},
    memory::length,
    state::{Input, Reply},
};

/// Room for most Interests.
const SHORT_FRAME: usize = 128;

#[derive(Clone, Copy)]
pub struct XdpBuffer(pub(super) *mut xdp_md);

impl XdpBuffer {
    #[inline(always)]
    pub fn new(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    #[inline(always)]
    pub fn trace(self, ifindex: u64, reason: Reason) {
        debug!(&XdpContext::new(self.0), "xdp: link {} outcome {}", ifindex, reason as u32);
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
        input.iface = *iface;
        input.ifindex = iface.ifindex.into();
        input.tag = VlanTag::NONE;
        if self.copy_short_frame(input).is_none() {
            self.copy_to(input)?;
        }
        verifier_barrier(input);
        Ok(())
    }

    /// Does what `copy_to` does for a short frame, without the four calls inside two helpers.
    #[inline(always)]
    fn copy_short_frame(self, input: &mut Input) -> Option<()> {
        let frame = self.linear();
        let len = frame.len();
        // A driver puts more than this into the first buffer of a frame that has several.
        let last = length::<{ SHORT_FRAME - 8 }>(len.wrapping_sub(8))?;
        let (copy, head) = (&mut input.copy, frame.first_words()?);
        copy.set_word(last, frame.skip(last).word()?);
        for index in 0..FIRST_WORDS {
            // SAFETY: `first_words` checked the bounds, and BPF loads need no alignment.
            copy.set_aligned_word(index, unsafe { head.add(index).read_volatile() });
        }
        for index in FIRST_WORDS..SHORT_FRAME / 8 {
            let Some(word) = frame.skip(8 * index).word() else { break };
            copy.set_aligned_word(index, word);
        }
        input.len = len;
        Some(())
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
        let Some(head) = self.linear().first_words().filter(|_| reply.outgoing.headers <= 8 * FIRST_WORDS) else {
            return self.store_head::<HEADERS>(0, reply.headers.as_slice(), reply.outgoing.headers);
        };
        for index in 0..FIRST_WORDS {
            // SAFETY: `first_words` checked the bounds, and BPF stores need no alignment.
            unsafe { head.add(index).write_volatile(reply.headers.aligned_word(index)) };
        }
        Ok(())
    }

    /// Only for a frame that is all linear.
    #[inline(always)]
    fn resize(self, len: usize) -> Result<(), Reason> {
        done(helper!(bpf_xdp_adjust_tail(self.0, len.wrapping_sub(self.linear().len()) as i32)))
    }
}

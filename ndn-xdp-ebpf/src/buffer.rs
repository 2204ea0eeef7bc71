//! The frame in hand, for XDP and for TC.
//!
//! Context fields are read with `read_volatile`. Otherwise LLVM may compute their address first,
//! which the verifier calls a "dereference of modified ctx ptr".

use aya_ebpf::{
    bindings::{
        __sk_buff, BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, bpf_adj_room_mode::BPF_ADJ_ROOM_MAC, xdp_md,
    },
    helpers,
};
use ndn_xdp_common::{
    Outcome,
    decide::reply::Outgoing,
    layout::{HEADERS, Scratch},
    link::Link,
    wire::{
        BytesMut, MAX_FRAME,
        envelope::{ETHERNET_HEADER, Mac, Tag},
    },
};

use crate::{
    maps::{config, has_netns_cookie},
    memory::{Masked, length, opaque},
};

/// Room for most Interests.
const SHORT_FRAME: usize = 128;
/// Whole words in the shortest padded frame.
const FIRST_WORDS: usize = 7;
const OUR_REPLY: u32 = 0x8624;

macro_rules! field {
    ($context:expr, $field:ident) => {
        // SAFETY: the kernel hands each program a valid context.
        unsafe { (&raw const (*$context.0).$field).read_volatile() }
    };
}

macro_rules! helper {
    ($name:ident($($arg:expr),*)) => {
        // SAFETY: the context is valid, and each pointer comes with the length of its slice.
        unsafe { helpers::$name($($arg),*) }
    };
}

#[inline(always)]
fn done(status: i64) -> Result<(), Outcome> {
    if status == 0 { Ok(()) } else { Err(Outcome::NoBuffer) }
}

/// The part of a frame that can be read in place.
#[derive(Clone, Copy)]
pub struct Linear {
    start: usize,
    end: usize,
}

impl Linear {
    #[inline(always)]
    pub fn skip(self, len: usize) -> Self {
        Self { start: self.start + len, ..self }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        opaque(self.end - self.start)
    }

    #[inline(always)]
    fn word(self) -> Option<u64> {
        // SAFETY: the bytes are within the frame, and BPF loads need no alignment.
        (opaque(self.start + 8) <= self.end).then(|| unsafe { (self.start as *const u64).read_volatile() })
    }

    #[inline(always)]
    fn first_words(self) -> Option<*mut u64> {
        (opaque(self.start + 8 * FIRST_WORDS) <= self.end).then_some(self.start as *mut u64)
    }

    /// `T` must be an array of `u16`. The result lasts until the next helper that changes the frame.
    #[inline(always)]
    pub fn first_mut<T>(self) -> Option<&'static mut T> {
        // SAFETY: the bytes are within the frame, whose headers start at even addresses.
        (self.start + size_of::<T>() <= self.end).then(|| unsafe { &mut *(self.start as *mut T) })
    }
}

pub trait Buffer: Copy {
    fn len(self) -> usize;
    fn load(self, to: &mut [u8]) -> Result<(), Outcome>;
    fn store(self, at: usize, from: &[u8]) -> Result<(), Outcome>;
    fn resize(self, len: usize) -> Result<(), Outcome>;

    /// Copies the frame into the window, or as much of it as can matter.
    #[inline(always)]
    fn copy_to(self, scratch: &mut Scratch) -> Result<(), Outcome> {
        scratch.len = self.len();
        let len = length::<MAX_FRAME>(scratch.len.min(MAX_FRAME)).ok_or(Outcome::NotNdn)?;
        self.load(&mut scratch.window[..len])
    }

    /// Stores the first `len` bytes of `from`, where `len` is from 1 to `MAX`.
    #[inline(always)]
    fn store_head<const MAX: usize>(self, at: usize, from: &[u8], len: usize) -> Result<(), Outcome> {
        self.store(at, &from[..length::<MAX>(len).ok_or(Outcome::NoBuffer)?])
    }

    /// The same, at the start of the frame.
    #[inline(always)]
    fn store_start<const MAX: usize>(self, from: &[u8], len: usize) -> Result<(), Outcome> {
        self.store_head::<MAX>(0, from, len)
    }

    /// Writes the headers of the outgoing frame. It may spoil bytes after them.
    #[inline(always)]
    fn store_headers(self, scratch: &Scratch) -> Result<(), Outcome> {
        self.store_start::<{ HEADERS - ETHERNET_HEADER }>(&scratch.headers, scratch.outgoing.headers)
    }

    /// Makes the frame what the window holds.
    #[inline(always)]
    fn restore(self, scratch: &Scratch) -> Result<(), Outcome> {
        self.resize(scratch.len)?;
        self.store_start::<MAX_FRAME>(&scratch.window, scratch.len)
    }
}

#[derive(Clone, Copy)]
pub struct XdpBuffer(pub *mut xdp_md);

impl XdpBuffer {
    #[inline(always)]
    pub fn linear(self) -> Linear {
        Linear { start: field!(self, data) as usize, end: field!(self, data_end) as usize }
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        field!(self, ingress_ifindex)
    }

    /// Does what `copy_to` does for a short frame, without the four calls inside two helpers.
    #[inline(always)]
    pub fn copy_short_frame(self, scratch: &mut Scratch) -> Option<()> {
        let frame = self.linear();
        let len = frame.len();
        // A driver puts more than this into the first buffer of a frame that has several.
        let last = length::<{ SHORT_FRAME - 8 }>(len.wrapping_sub(8))?;
        let (window, head) = (Masked::of_mut(&mut scratch.window), frame.first_words()?);
        window.set_word(last, frame.skip(last).word()?);
        for index in 0..FIRST_WORDS {
            // SAFETY: `first_words` checked the bounds, and BPF loads need no alignment.
            window.set_aligned_word(index, unsafe { head.add(index).read_volatile() });
        }
        for index in FIRST_WORDS..SHORT_FRAME / 8 {
            let Some(word) = frame.skip(8 * index).word() else { break };
            window.set_aligned_word(index, word);
        }
        scratch.len = len;
        Some(())
    }

    #[inline(always)]
    pub fn grow_head(self, by: usize) -> Result<(), Outcome> {
        done(helper!(bpf_xdp_adjust_head(self.0, -(by as i32))))
    }
}

impl Buffer for XdpBuffer {
    #[inline(always)]
    fn len(self) -> usize {
        helper!(bpf_xdp_get_buff_len(self.0)) as usize
    }

    #[inline(always)]
    fn load(self, to: &mut [u8]) -> Result<(), Outcome> {
        done(helper!(bpf_xdp_load_bytes(self.0, 0, to.as_mut_ptr().cast(), to.len() as u32)))
    }

    #[inline(always)]
    fn store(self, at: usize, from: &[u8]) -> Result<(), Outcome> {
        done(helper!(bpf_xdp_store_bytes(self.0, at as u32, from.as_ptr().cast_mut().cast(), from.len() as u32)))
    }

    #[inline(always)]
    fn store_headers(self, scratch: &Scratch) -> Result<(), Outcome> {
        let Some(head) = self.linear().first_words().filter(|_| scratch.outgoing.headers <= 8 * FIRST_WORDS) else {
            return self.store_head::<HEADERS>(0, &scratch.headers, scratch.outgoing.headers);
        };
        for index in 0..FIRST_WORDS {
            // SAFETY: `first_words` checked the bounds, and BPF stores need no alignment.
            unsafe { head.add(index).write_volatile(Masked::of(&scratch.headers).aligned_word(index)) };
        }
        Ok(())
    }

    /// Only for a frame that is all linear.
    #[inline(always)]
    fn resize(self, len: usize) -> Result<(), Outcome> {
        done(helper!(bpf_xdp_adjust_tail(self.0, len.wrapping_sub(self.linear().len()) as i32)))
    }
}

/// A frame in TC, and how many bytes of Ethernet header it lacks. Offsets and lengths count those too.
#[derive(Clone, Copy)]
pub struct Skb(*mut __sk_buff, usize);

impl Skb {
    #[inline(always)]
    pub fn with_header(context: *mut __sk_buff) -> Self {
        Self(context, 0)
    }

    #[inline(always)]
    pub fn without_header(context: *mut __sk_buff) -> Self {
        Self(context, ETHERNET_HEADER)
    }

    #[inline(always)]
    pub fn on(context: *mut __sk_buff, link: &Link) -> Self {
        Self(context, link.missing_header as usize)
    }

    #[inline(always)]
    pub fn context(self) -> *mut __sk_buff {
        self.0
    }

    #[inline(always)]
    pub fn has_header(self) -> bool {
        self.1 == 0
    }

    /// Fills `link`, `ifindex`, `tag` and the window.
    #[inline(always)]
    pub fn begin(self, scratch: &mut Scratch, link: &Link) -> Result<(), Outcome> {
        scratch.link = *link;
        scratch.ifindex = link.ifindex.into();
        scratch.tag = self.offloaded_tag();
        if self.has_header() {
            return self.copy_to(scratch);
        }
        const MAX_PACKET: usize = MAX_FRAME - ETHERNET_HEADER;
        scratch.len = self.len();
        let len = length::<MAX_PACKET>((scratch.len - ETHERNET_HEADER).min(MAX_PACKET)).ok_or(Outcome::NotNdn)?;
        self.load(&mut scratch.window[ETHERNET_HEADER..][..len])
    }

    /// Writes the Ethernet header that the window's frame lacks.
    #[inline(always)]
    pub fn make_up_header(self, scratch: &mut Scratch, from: Mac, to: Mac) {
        let window = Masked::of_mut(&mut scratch.window);
        window.set_word(0, to.0);
        window.set_word(6, from.0 | u64::from(self.ethertype().to_be()) << 48);
    }

    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        u16::from_be(field!(self, protocol) as u16)
    }

    #[inline(always)]
    pub fn destination(self) -> Option<Mac> {
        let &mut [low, middle, high] = self.linear().first_mut::<[u16; 3]>()?;
        Some(Mac(u64::from(low) | u64::from(middle) << 16 | u64::from(high) << 32))
    }

    #[inline(always)]
    pub fn linear(self) -> Linear {
        Linear { start: field!(self, data) as usize, end: field!(self, data_end) as usize }
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        field!(self, ifindex)
    }

    /// Whether this host routes or bridges it.
    #[inline(always)]
    pub fn is_forwarded(self) -> bool {
        field!(self, ingress_ifindex) != 0
    }

    #[inline(always)]
    pub fn has_socket(self) -> bool {
        // SAFETY: the context is valid, and the pointer is only compared.
        !unsafe { (&raw const (*self.0).__bindgen_anon_2.sk).read_volatile() }.is_null()
    }

    /// False also where the kernel cannot tell.
    #[inline(always)]
    pub fn is_from_another_namespace(self) -> bool {
        has_netns_cookie() && self.has_socket() && helper!(bpf_get_netns_cookie(self.0.cast())) != config().netns_cookie
    }

    /// Egress must not take our replies for the forwarder's. They are marked in `tc_index`, which, unlike `mark`,
    /// no routing rule or filter reads.
    #[inline(always)]
    pub fn is_our_reply(self) -> bool {
        field!(self, tc_index) == OUR_REPLY
    }

    #[inline(always)]
    fn mark_as_our_reply(self) {
        // SAFETY: the context is valid, and TC may write this field.
        unsafe { (&raw mut (*self.0).tc_index).write_volatile(OUR_REPLY) }
    }

    #[inline(always)]
    pub fn sender_uid(self) -> u32 {
        helper!(bpf_get_socket_uid(self.0))
    }

    #[inline(always)]
    fn offloaded_tag(self) -> Tag {
        if field!(self, vlan_present) == 0 {
            return Tag::NONE;
        }
        Tag::new(u16::from_be(field!(self, vlan_proto) as u16), field!(self, vlan_tci) as u16)
    }

    /// Puts the frame on the VLAN of `tag`. One that is on it already keeps its priority.
    #[inline(always)]
    pub fn set_vlan(self, tag: Tag) -> Result<(), Outcome> {
        if self.offloaded_tag().id() == tag.id() {
            return Ok(());
        }
        done(helper!(bpf_skb_vlan_pop(self.0)))?;
        if tag == Tag::NONE {
            Ok(())
        } else {
            done(helper!(bpf_skb_vlan_push(self.0, tag.protocol().to_be(), tag.control())))
        }
    }

    /// Sends the frame out of an interface; the result is the program's verdict.
    #[inline(always)]
    pub fn send(self, ifindex: u64) -> i32 {
        self.mark_as_our_reply();
        helper!(bpf_redirect(ifindex as u32, 0)) as i32
    }

    #[inline(always)]
    pub fn send_copy(self, ifindex: u64) -> Result<(), Outcome> {
        const QUEUED_BUT_CONGESTED: i64 = 2;
        self.mark_as_our_reply();
        done(helper!(bpf_clone_redirect(self.0, ifindex as u32, 0)) & !QUEUED_BUT_CONGESTED)
    }

    /// Spoils the frame, and makes sure that no NIC will write a checksum into it, which would damage an IP fragment.
    /// No helper does that outright, but the kernel gives an offload up when the UDP header is pulled off.
    #[inline(always)]
    pub fn end_checksum_offload(self) -> Result<(), Outcome> {
        const PAST_UDP_START: i32 = 64;
        self.resize(4 * PAST_UDP_START as usize)?;
        done(helper!(bpf_skb_adjust_room(self.0, -PAST_UDP_START, BPF_ADJ_ROOM_MAC, 0)))?;
        done(helper!(bpf_skb_adjust_room(self.0, PAST_UDP_START, BPF_ADJ_ROOM_MAC, 0)))
    }

    /// Has the link receive the frame again; the result is the program's verdict.
    #[inline(always)]
    pub fn receive_again(self) -> i32 {
        let ifindex = self.ifindex();
        helper!(bpf_redirect(ifindex, BPF_F_INGRESS.into())) as i32
    }

    /// Tells the stack that the frame is addressed to us after all.
    #[inline(always)]
    pub fn accept(self, is_group: bool) {
        const PACKET_HOST: u32 = 0;
        const PACKET_MULTICAST: u32 = 2;
        helper!(bpf_skb_change_type(self.0, if is_group { PACKET_MULTICAST } else { PACKET_HOST }));
    }

    /// A datagram from a veth or a VM may still wait for a NIC to finish its checksum, and the reply
    /// inherits that. The kernel's helper knows, and applies both sums or only the first.
    #[inline(always)]
    pub fn set_udp_checksum(self, outgoing: &Outgoing) -> Result<(), Outcome> {
        self.store(outgoing.checksum_at(), &[0xff, 0xff])?;
        let at = outgoing.checksum_at() - self.1;
        done(helper!(bpf_l4_csum_replace(self.0, at as u32, 0, outgoing.pseudo_sum, BPF_F_PSEUDO_HDR.into())))?;
        let flags = BPF_F_MARK_MANGLED_0 | aya_ebpf::bindings::BPF_F_MARK_ENFORCE;
        done(helper!(bpf_l4_csum_replace(self.0, at as u32, 0, outgoing.datagram_sum, flags.into())))
    }
}

impl Buffer for Skb {
    #[inline(always)]
    fn len(self) -> usize {
        field!(self, len) as usize + self.1
    }

    #[inline(always)]
    fn load(self, to: &mut [u8]) -> Result<(), Outcome> {
        done(helper!(bpf_skb_load_bytes(self.0.cast(), 0, to.as_mut_ptr().cast(), to.len() as u32)))
    }

    #[inline(always)]
    fn store(self, at: usize, from: &[u8]) -> Result<(), Outcome> {
        done(helper!(bpf_skb_store_bytes(self.0, (at - self.1) as u32, from.as_ptr().cast(), from.len() as u32, 0)))
    }

    #[inline(always)]
    fn resize(self, len: usize) -> Result<(), Outcome> {
        if len == self.len() { Ok(()) } else { done(helper!(bpf_skb_change_tail(self.0, (len - self.1) as u32, 0))) }
    }

    #[inline(always)]
    fn store_start<const MAX: usize>(self, from: &[u8], len: usize) -> Result<(), Outcome> {
        if self.has_header() {
            return self.store_head::<MAX>(0, from, len);
        }
        self.store_head::<MAX>(ETHERNET_HEADER, &from[ETHERNET_HEADER..], len.wrapping_sub(ETHERNET_HEADER))
    }
}

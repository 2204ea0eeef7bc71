//! The frame of a TC program.

use aya_ebpf::{
    bindings::{__sk_buff, BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR, bpf_adj_room_mode::BPF_ADJ_ROOM_MAC},
    helpers,
    programs::TcContext,
};
use ndn_xdp_common::{
    Reason,
    barrier::verifier_barrier,
    iface::IfaceConfig,
    reply::Outgoing,
    wire::{
        BytesMut, MAX_FRAME,
        envelope::{ETHERNET_HEADER, Mac, VlanTag},
    },
};

use super::{
    buffer::{Buffer, Linear, done},
    maps::{config, has_netns_cookie},
    memory::length,
    state::Input,
};

/// Lets the next TCX program, or the stack, have the frame.
pub const TCX_NEXT: i32 = -1;
const OUR_REPLY: u32 = 0x8624;

/// What is passed to a global function in place of an [`Skb`], which would take two of its five arguments.
#[derive(Clone, Copy)]
pub struct SkbContext(pub(super) *mut __sk_buff);

/// A frame in TC, and how many bytes of Ethernet header it lacks. Offsets and lengths count those too.
#[derive(Clone, Copy)]
pub struct Skb(*mut __sk_buff, usize);

impl Skb {
    #[inline(always)]
    pub fn with_header(context: &TcContext) -> Self {
        Self(context.skb.skb, 0)
    }

    #[inline(always)]
    pub fn without_header(context: &TcContext) -> Self {
        Self(context.skb.skb, ETHERNET_HEADER)
    }

    #[inline(always)]
    pub fn on(context: SkbContext, iface: &IfaceConfig) -> Self {
        Self(context.0, iface.missing_header as usize)
    }

    #[inline(always)]
    pub fn context(self) -> SkbContext {
        SkbContext(self.0)
    }

    #[inline(always)]
    pub fn has_header(self) -> bool {
        self.1 == 0
    }

    /// Makes this frame the input.
    #[inline(always)]
    pub fn begin(self, input: &mut Input, iface: &IfaceConfig) -> Result<(), Reason> {
        input.set_iface(iface);
        input.tag = self.offloaded_tag();
        if self.has_header() {
            input.len = self.len();
            let is_copied = self.linear().copy_short_frame(input) == Some(input.len);
            verifier_barrier(input);
            return if is_copied { Ok(()) } else { self.copy_to(input) };
        }
        const MAX_PACKET: usize = MAX_FRAME - ETHERNET_HEADER;
        input.len = self.len();
        let len = length::<MAX_PACKET>((input.len - ETHERNET_HEADER).min(MAX_PACKET)).ok_or(Reason::NotNdn)?;
        self.load(&mut input.copy.as_mut_slice()[ETHERNET_HEADER..][..len])
    }

    /// Writes the Ethernet header that the input's copy lacks.
    #[inline(always)]
    pub fn make_up_header(self, input: &mut Input, from: Mac, to: Mac) {
        let copy = &mut input.copy;
        copy.set_word(0, to.0);
        copy.set_word(6, from.0 | u64::from(self.ethertype().to_be()) << 48);
    }

    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        u16::from_be(field!(self, protocol) as u16)
    }

    #[inline(always)]
    pub fn destination(self) -> Option<Mac> {
        let [low, middle, high] = self.linear().pairs()?;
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
    pub fn has_offloaded_tag(self) -> bool {
        field!(self, vlan_present) != 0
    }

    #[inline(always)]
    fn offloaded_tag(self) -> VlanTag {
        if !self.has_offloaded_tag() {
            return VlanTag::NONE;
        }
        VlanTag::new(u16::from_be(field!(self, vlan_proto) as u16), field!(self, vlan_tci) as u16)
    }

    /// Puts the frame on the VLAN of `tag`. One that is on it already keeps its priority.
    #[inline(always)]
    pub fn set_vlan(self, tag: VlanTag) -> Result<(), Reason> {
        if self.offloaded_tag().id() == tag.id() {
            return Ok(());
        }
        done(helper!(bpf_skb_vlan_pop(self.0)))?;
        if tag == VlanTag::NONE {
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
    pub fn send_copy(self, ifindex: u64) -> Result<(), Reason> {
        const QUEUED_BUT_CONGESTED: i64 = 2;
        self.mark_as_our_reply();
        done(helper!(bpf_clone_redirect(self.0, ifindex as u32, 0)) & !QUEUED_BUT_CONGESTED)
    }

    /// Spoils the frame, and makes sure that no NIC will write a checksum into it, which would damage an IP fragment.
    /// No helper does that outright, but the kernel gives an offload up when the UDP header is pulled off.
    #[inline(always)]
    pub fn end_checksum_offload(self) -> Result<(), Reason> {
        const PAST_UDP_START: i32 = 64;
        self.resize(4 * PAST_UDP_START as usize)?;
        done(helper!(bpf_skb_adjust_room(self.0, -PAST_UDP_START, BPF_ADJ_ROOM_MAC, 0)))?;
        done(helper!(bpf_skb_adjust_room(self.0, PAST_UDP_START, BPF_ADJ_ROOM_MAC, 0)))
    }

    /// Has the interface receive the frame again; the result is the program's verdict.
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
    /// inherits that. The kernel's helper knows, and applies both sums or only the first. The field must hold all ones.
    #[inline(always)]
    pub fn set_udp_checksum(self, outgoing: &Outgoing) -> Result<(), Reason> {
        let at = outgoing.checksum_at() - self.1;
        let [pseudo_sum, datagram_sum] = [outgoing.pseudo_sum, outgoing.datagram_sum].map(|sum| u64::from(sum.fold()));
        done(helper!(bpf_l4_csum_replace(self.0, at as u32, 0, pseudo_sum, BPF_F_PSEUDO_HDR.into())))?;
        let flags = BPF_F_MARK_MANGLED_0 | aya_ebpf::bindings::BPF_F_MARK_ENFORCE;
        done(helper!(bpf_l4_csum_replace(self.0, at as u32, 0, datagram_sum, flags.into())))
    }
}

impl Buffer for Skb {
    #[inline(always)]
    fn len(self) -> usize {
        field!(self, len) as usize + self.1
    }

    #[inline(always)]
    fn load(self, to: &mut [u8]) -> Result<(), Reason> {
        done(helper!(bpf_skb_load_bytes(self.0.cast(), 0, to.as_mut_ptr().cast(), to.len() as u32)))
    }

    #[inline(always)]
    fn store(self, at: usize, from: &[u8]) -> Result<(), Reason> {
        done(helper!(bpf_skb_store_bytes(self.0, (at - self.1) as u32, from.as_ptr().cast(), from.len() as u32, 0)))
    }

    #[inline(always)]
    fn resize(self, len: usize) -> Result<(), Reason> {
        if len == self.len() { Ok(()) } else { done(helper!(bpf_skb_change_tail(self.0, (len - self.1) as u32, 0))) }
    }

    #[inline(always)]
    fn store_start<const MAX: usize>(self, from: &[u8], len: usize) -> Result<(), Reason> {
        if self.has_header() {
            return self.store_head::<MAX>(0, from, len);
        }
        self.store_head::<MAX>(ETHERNET_HEADER, &from[ETHERNET_HEADER..], len.wrapping_sub(ETHERNET_HEADER))
    }
}

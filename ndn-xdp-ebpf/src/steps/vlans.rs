//! Whether XDP may answer although the NIC hides VLAN tags from it. TC sees the tags, and tells whether there are any.

use ndn_xdp_common::{face::Face, iface::IfaceState, wire::envelope::ETHERTYPE_VLAN};

use crate::sys::{
    maps,
    maps::{Access, config},
    skb::Skb,
    state::Input,
};

/// How long XDP takes a face's Interests for untagged after TC has seen one. Slower traffic all goes by TC.
const TRUSTED_NS: u64 = 1_000_000;

/// Call from TC for every frame, NDN or not. A forwarder on a VLAN device in a container shows itself in no other way.
#[inline(always)]
pub fn note_tag(skb: Skb) {
    let has_tag_inside = || skb.linear().pairs::<7>().is_some_and(|header| u16::from_be(header[6]) == ETHERTYPE_VLAN);
    if (skb.has_offloaded_tag() || has_tag_inside())
        && let Some(iface) = maps::iface(skb.ifindex())
    {
        maps::note_vlans(iface);
    }
}

/// True if the forwarder has answered this very face without a tag, TC has just seen it ask without one, and there is no
/// sign of VLANs on its interface.
#[inline(always)]
pub fn is_surely_untagged(input: &Input, face: &Face, iface_states: &mut Access<IfaceState>) -> bool {
    face.is_answered != 0
        && face.approach.vlan == 0
        && input.now.0 < face.seen_untagged.0 + TRUSTED_NS
        && config().lists_vlans == 0
        && iface_states.get(input.iface.state).is_some_and(|state| state.tagged_ifindex == 0)
}

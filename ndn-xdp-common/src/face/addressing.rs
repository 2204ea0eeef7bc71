//! Which frames are to or from the forwarder, by their addresses.

use crate::{
    config::Config,
    iface::IfaceConfig,
    reason::{Reason, require},
    wire::envelope::{FlowKey, VlanTag},
};

/// Checks that an arriving frame is one that the forwarder would take.
#[inline(always)]
pub fn check_inbound(flow: &FlowKey, tag: VlanTag, iface: &IfaceConfig, config: &Config) -> Result<(), Reason> {
    require(!flow.transport.is_udp() || config.ports.contains(flow.to.port), Reason::NotNdn)?;
    require(is_for_us(flow, iface, config), Reason::OtherAddress)?;
    require(config.serves(tag), Reason::OtherVlan)
}

/// Whether Linux delivers a frame that [`check_inbound`] refuses: one with a priority tag, or a
/// unicast datagram sent to a group's MAC. We answer neither, but they must not escape a limit.
#[inline(always)]
pub fn is_delivered_anyway(flow: &FlowKey, tag: VlanTag, iface: &IfaceConfig, config: &Config) -> bool {
    let is_udp = flow.transport.is_udp();
    let is_addressed = is_for_us(flow, iface, config) || is_udp && flow.to.mac.is_group();
    is_addressed && (!is_udp || config.ports.contains(flow.to.port)) && (tag.id() == 0 || config.serves(tag))
}

/// Checks that a reply could go to the frame's source.
#[inline(always)]
pub fn check_sender(flow: &FlowKey, iface: &IfaceConfig) -> Result<(), Reason> {
    require(!flow.from.mac.is_group() && !iface.has(flow.from.mac), Reason::OtherAddress)
}

#[inline(always)]
pub fn is_for_us(flow: &FlowKey, iface: &IfaceConfig, config: &Config) -> bool {
    iface.has(flow.to.mac) || if flow.transport.is_udp() { flow.is_to_ip_group() } else { flow.to.mac == config.group }
}

/// Checks that a leaving frame is the forwarder's. Any process can send *to* an NDN port, so a
/// unicast datagram must come *from* one.
#[inline(always)]
pub fn check_outbound(flow: &FlowKey, tag: VlanTag, config: &Config) -> Result<(), Reason> {
    let port = if flow.to.mac.is_group() { flow.to.port } else { flow.from.port };
    require(!flow.transport.is_udp() || config.ports.contains(port), Reason::NotNdn)?;
    require(config.serves(tag), Reason::OtherVlan)
}

//! An interface that we can attach to, and what its place among the devices means for replies.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use aya::programs::{SchedClassifier, TcAttachType};
use bytemuck::Zeroable;
use ndn_xdp_common::{
    iface::IfaceConfig,
    wire::envelope::{ETHERNET_HEADER, Mac},
};
use ndn_xdp_core::text::printable;
use nix::{
    libc,
    sys::{
        socket,
        socket::{AddressFamily, SockFlag, SockProtocol, SockType},
    },
};

use super::{
    Device, Devices, Error, Mode, Program, Result,
    netlink::{Socket, attribute},
};

const PS_PER_SECOND: u64 = 1_000_000_000_000;

#[derive(Clone, Debug)]
pub struct Interface {
    pub device: Device,
    /// False for one that carries bare IP packets, such as a tun or WireGuard device.
    pub has_header: bool,
    pub is_on_standby: bool,
    /// A device above it whose qdisc shapes or delays, which a reply from here would skip.
    pub shaped_upper: Option<String>,
    macs: [Mac; IfaceConfig::MACS],
    segment: u32,
    least_mtu: usize,
    /// Their sum, which shows a change to any of them.
    upper_mtus: usize,
    strips_vlan_tags: bool,
    /// Whether a device above it may take frames by their VLAN tag.
    has_vlan_upper: bool,
    /// Whether this host routes or bridges what arrives by it.
    forwards: bool,
}

impl Interface {
    pub fn named(name: &str, devices: &Devices) -> Result<Self> {
        let device = devices.named(name).ok_or_else(|| {
            let known: Vec<&str> = devices.iter().map(|device| device.name.as_str()).collect();
            Error::NoInterface { name: name.into(), known: known.join(", ") }
        })?;
        Self::of(device, devices)
    }

    pub fn of(device: &Device, devices: &Devices) -> Result<Self> {
        let has_header = match device.hardware {
            libc::ARPHRD_ETHER => true,
            libc::ARPHRD_NONE => false,
            _ => return Err(Error::NotEthernet(device.name.clone())),
        };
        let above = devices.above(device);
        let own = if has_header { device.mac } else { IfaceConfig::MADE_UP_LOCAL };
        let mut macs = [own; IfaceConfig::MACS];
        for upper in &above {
            if !macs.contains(&upper.mac)
                && let Some(spare) = macs[1..].iter_mut().find(|mac| **mac == own)
            {
                *spare = upper.mac;
            }
        }
        Ok(Self {
            device: device.clone(),
            has_header,
            is_on_standby: devices.with_masters(device).any(|device| device.is_on_standby),
            shaped_upper: above.iter().find(|upper| upper.shaper.is_some()).map(|upper| upper.name.clone()),
            macs,
            segment: devices.segment(device.index),
            least_mtu: above.iter().fold(device.mtu, |least, upper| least.min(upper.mtu)),
            upper_mtus: above.iter().map(|upper| upper.mtu).sum(),
            strips_vlan_tags: has_header && strips_vlan_tags(&device.name).unwrap_or(true),
            has_vlan_upper: above.iter().any(|upper| !["bond", "macvlan"].contains(&upper.kind.as_str())),
            forwards: device.master.is_some() || routes_from(&device.name),
        })
    }

    /// All but `state` and `xdp_tx`.
    pub fn config(&self, mode: Mode) -> IfaceConfig {
        let rate = self.device.shaper.as_ref().and_then(|shaper| shaper.bytes_per_second);
        let ps_per_byte = rate.map_or(0, |bytes_per_second| PS_PER_SECOND / u64::from(bytes_per_second));
        IfaceConfig {
            macs: self.macs,
            ifindex: self.device.index,
            segment: self.segment,
            mtu: self.device.mtu as u32,
            least_mtu: self.least_mtu as u32,
            missing_header: if self.has_header { 0 } else { ETHERNET_HEADER as u32 },
            is_generic: (mode == Mode::Generic).into(),
            hides_tags: self.strips_vlan_tags.into(),
            serves: (!self.is_on_standby && self.shaped_upper.is_none()).into(),
            shaper_ps_per_byte: ps_per_byte.try_into().unwrap_or(u32::MAX),
            ..IfaceConfig::zeroed()
        }
    }

    /// Whether what was learned of the faces on `earlier` still holds.
    pub fn carries_frames_like(&self, earlier: &Self) -> bool {
        let essence = |it: &Self| {
            (
                IfaceConfig { hides_tags: 0, shaper_ps_per_byte: 0, ..it.config(Mode::Auto) },
                it.device.has_carrier,
                it.upper_mtus,
            )
        };
        essence(self) == essence(earlier)
    }

    /// Why every reply must go by TC here, if it must. A fix, if there is one, follows a semicolon.
    pub fn xdp_tx_obstacle(&self, mode: Mode) -> Option<String> {
        let Device { kind, shaper, .. } = &self.device;
        if !self.has_header {
            Some("it has no Ethernet header, and so no XDP program".into())
        } else if let Some(shaper) = shaper {
            Some(format!("XDP_TX would skip its qdisc ({})", shaper.kind))
        } else if kind == "bond" && mode == Mode::Native {
            Some("XDP runs on the bond's members, whose settings we do not follow".into())
        } else if self.strips_vlan_tags && self.is_veth() && mode == Mode::Generic {
            Some("VLAN offload hides tags from XDP, and a veth's buffers seldom have room for a reply anyway".into())
        } else if self.strips_vlan_tags && (self.has_vlan_upper || mode != Mode::Native) {
            Some(self.hidden_tags_obstacle())
        } else if self.is_veth() && mode == Mode::Native && self.peer_polls() != Some(true) {
            Some("the veth's peer would drop frames from XDP_TX; turn on its GRO".into())
        } else {
            None
        }
    }

    pub fn hidden_tags_obstacle(&self) -> String {
        let peer = if self.is_veth() { "`ethtool -K PEER txvlan off` at its other end, then " } else { "" };
        format!("VLAN offload hides tags from XDP; run {peer}`ethtool -K {} rxvlan off`", self.device.name)
    }

    pub fn strips_vlan_tags(&self) -> bool {
        self.strips_vlan_tags
    }

    pub fn is_veth(&self) -> bool {
        self.device.kind == "veth"
    }

    /// In native mode a veth's peer must cut all its TCP into single frames, and a routed stream gets a third of its speed.
    pub fn is_slowed_by_native_mode(&self) -> bool {
        self.is_veth() && self.forwards
    }

    /// A veth has a socket buffer already, so native mode only adds a queue and a copy. It pays only where the operator has
    /// prepared both ends for `XDP_TX`, and other traffic does not pass through.
    pub fn prefers_generic(&self) -> bool {
        let is_prepared = !self.strips_vlan_tags && self.xdp_tx_obstacle(Mode::Native).is_none();
        self.is_veth() && !is_prepared || self.is_slowed_by_native_mode()
    }

    /// A veth offers `ndo_xdp_xmit` exactly when its peer has GRO or an XDP program.
    fn peer_polls(&self) -> Option<bool> {
        const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
        Some(self.xdp_features()? & NETDEV_XDP_ACT_NDO_XMIT != 0)
    }

    pub fn has_native_xdp(&self) -> bool {
        const NETDEV_XDP_ACT_BASIC: u64 = 1;
        self.xdp_features().is_some_and(|features| features & NETDEV_XDP_ACT_BASIC != 0)
    }

    /// The names of the TCX programs on it. Reading them needs CAP_SYS_ADMIN.
    fn tc_programs(&self) -> impl Iterator<Item = String> {
        let hooks = [TcAttachType::Ingress, TcAttachType::Egress].into_iter();
        let found = hooks.flat_map(|hook| SchedClassifier::query_tcx(&self.device.name, hook));
        found.flat_map(|found| found.1).map(|program| printable(program.name_as_str().unwrap_or_default()))
    }

    /// Those that are not ndn-xdp's.
    pub fn other_tc_programs(&self) -> Vec<String> {
        self.tc_programs().filter(|name| !Program::is_our_tc(name)).collect()
    }

    /// Whether it has a program that leaves no room for ours.
    pub fn is_occupied(&self) -> bool {
        if self.has_header { self.device.has_xdp_program } else { self.tc_programs().any(|it| Program::is_our_tc(&it)) }
    }

    fn xdp_features(&self) -> Option<u64> {
        const HEADER: usize = 4;
        const NETDEV_CMD_DEV_GET: u8 = 1;
        const NETDEV_A_DEV_IFINDEX: u16 = 1;
        const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
        let socket = Socket::open(SockProtocol::NetlinkGeneric, 0).ok()?;
        let ask = |family: u16, command: u8, attribute: Vec<u8>| {
            socket.ask(family, &[vec![command, 1, 0, 0], attribute].concat()).ok()
        };
        let by_name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let family = ask(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, by_name)?;
        let family = family.attributes(HEADER).get(libc::CTRL_ATTR_FAMILY_ID as u16).number()?;
        let device =
            ask(family, NETDEV_CMD_DEV_GET, attribute(NETDEV_A_DEV_IFINDEX, &self.device.index.to_ne_bytes()))?;
        device.attributes(HEADER).get(NETDEV_A_DEV_XDP_FEATURES).number()
    }
}

fn routes_from(name: &str) -> bool {
    let setting = |family| std::fs::read_to_string(format!("/proc/sys/net/{family}/conf/{name}/forwarding"));
    ["ipv4", "ipv6"].into_iter().flat_map(setting).any(|setting| setting.trim() != "0")
}

fn any_socket() -> io::Result<OwnedFd> {
    Ok(socket::socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?)
}

fn strips_vlan_tags(name: &str) -> io::Result<bool> {
    const ETHTOOL_GFLAGS: u32 = 0x25;
    const ETH_FLAG_RXVLAN: u32 = 1 << 8;
    let mut command_and_flags = [ETHTOOL_GFLAGS, 0];
    // SAFETY: zeros are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, &from) in request.ifr_name.iter_mut().zip(name.as_bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_data = command_and_flags.as_mut_ptr().cast();
    let socket = any_socket()?;
    // SAFETY: this command writes only the two words that `request` points to.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(command_and_flags[1] & ETH_FLAG_RXVLAN != 0)
}

/// The number by which the programs know this thread's network namespace.
pub fn netns_cookie() -> io::Result<u64> {
    const SO_NETNS_COOKIE: libc::c_int = 71;
    let socket = any_socket()?;
    let mut cookie = 0_u64;
    let mut len = size_of::<u64>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes.
    nix::errno::Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_NETNS_COOKIE, (&raw mut cookie).cast(), &raw mut len)
    })?;
    Ok(cookie)
}

//! What the kernel says of an interface. `/sys/class/net` may show another namespace's, so we ask
//! through sockets.

use std::{
    ffi::CStr,
    io,
    os::fd::{AsRawFd, OwnedFd},
};

use aya::programs::{SchedClassifier, TcAttachType};
use ndn_xdp_common::wire::envelope::Mac;
use neli::{
    consts::{
        nl::NlmF,
        rtnl::{RtAddrFamily, Rtm},
        socket::NlFamily,
    },
    genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder},
    nl::NlPayload,
    router::synchronous::NlRouter,
    rtnl::{Ifinfomsg, IfinfomsgBuilder},
    utils::Groups,
};
use nix::{
    libc,
    net::if_::{if_indextoname, if_nameindex, if_nametoindex},
    sys::socket::{self, AddressFamily, SockFlag, SockType},
};

use super::{Doing, Error, Mode, Program, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    pub mtu: usize,
    is_veth: bool,
    strips_vlan_tags: bool,
}

impl Interface {
    pub fn named(name: &str) -> Result<Self> {
        let index = if_nametoindex(name).map_err(|_| {
            let all = if_nameindex().into_iter().flat_map(|all| {
                all.iter().map(|found| found.name().to_string_lossy().into_owned()).collect::<Vec<String>>()
            });
            Error::NoInterface { name: name.into(), known: all.collect::<Vec<String>>().join(", ") }
        })?;
        Self::with_index(index)
    }

    pub fn with_index(index: u32) -> Result<Self> {
        const ETHTOOL_GDRVINFO: u32 = 0x03;
        const ETHTOOL_GFLAGS: u32 = 0x25;
        const ETH_FLAG_RXVLAN: u32 = 1 << 8;
        const ACTION: &str = "read an interface's settings";
        let name = if_indextoname(index).doing(ACTION)?;
        let query = Query::new(&name).doing(ACTION)?;
        let name = name.to_string_lossy().into_owned();
        // SAFETY: this request fills that member of the union.
        let address = unsafe { query.ask(libc::SIOCGIFHWADDR, None).doing(ACTION)?.ifr_ifru.ifru_hwaddr };
        // SAFETY: likewise.
        let mtu = unsafe { query.ask(libc::SIOCGIFMTU, None).doing(ACTION)?.ifr_ifru.ifru_mtu };
        if address.sa_family != libc::ARPHRD_ETHER {
            return Err(Error::NotEthernet(name));
        }
        Ok(Self {
            name,
            index,
            mac: Mac::new(std::array::from_fn(|octet| address.sa_data[octet].to_ne_bytes()[0])),
            mtu: mtu as usize,
            is_veth: query.ethtool(ETHTOOL_GDRVINFO).is_ok_and(|info| info[1..3] == [u32::from_ne_bytes(*b"veth"), 0]),
            strips_vlan_tags: !query.ethtool(ETHTOOL_GFLAGS).is_ok_and(|flags| flags[1] & ETH_FLAG_RXVLAN == 0),
        })
    }

    /// Why every reply must go by TC here, if it must.
    pub fn xdp_tx_obstacle(&self, mode: Mode) -> Option<String> {
        if self.strips_vlan_tags {
            let peer = if self.is_veth { "`ethtool -K PEER txvlan off` at its other end, then " } else { "" };
            Some(format!("VLAN offload hides tags from XDP; run {peer}`ethtool -K {} rxvlan off`", self.name))
        } else if self.is_veth && mode == Mode::Native && self.peer_polls() != Some(true) {
            Some("the veth's peer would drop frames from XDP_TX; turn on its GRO".into())
        } else {
            None
        }
    }

    /// A veth has a socket buffer already, so native mode only adds a queue and a copy unless
    /// `XDP_TX` can be used.
    pub fn prefers_generic(&self) -> bool {
        self.is_veth && self.xdp_tx_obstacle(Mode::Native).is_some()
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

    pub fn has_xdp_program(&self) -> bool {
        const IFLA_XDP: u16 = 43;
        const IFLA_XDP_ATTACHED: u16 = 2;
        let ask = || {
            let (router, _) = NlRouter::connect(NlFamily::Route, None, Groups::empty()).ok()?;
            let request = IfinfomsgBuilder::default()
                .ifi_family(RtAddrFamily::Unspecified)
                .ifi_index(self.index as i32)
                .build()
                .ok()?;
            let mut replies =
                router.send::<_, _, Rtm, Ifinfomsg>(Rtm::Getlink, NlmF::empty(), NlPayload::Payload(request)).ok()?;
            let reply = replies.next()?.ok()?;
            let xdp =
                reply.get_payload()?.rtattrs().iter().find(|it| u16::from(*it.rta_type()) & 0x3fff == IFLA_XDP)?;
            xdp.get_attr_handle::<u16>().ok()?.get_attr_payload_as::<u8>(IFLA_XDP_ATTACHED).ok()
        };
        ask().is_some_and(|mode| mode != 0)
    }

    /// The names of the TCX programs on it that are not ndn-xdp's.
    pub fn other_tc_programs(&self) -> Vec<String> {
        let hooks = [TcAttachType::Ingress, TcAttachType::Egress].into_iter();
        let programs = hooks.flat_map(|hook| SchedClassifier::query_tcx(&self.name, hook)).flat_map(|found| found.1);
        let names = programs.map(|program| crate::text::printable(program.name_as_str().unwrap_or_default()));
        names.filter(|name| ![Program::Reply.name(), Program::Learn.name()].contains(&name.as_str())).collect()
    }

    fn xdp_features(&self) -> Option<u64> {
        const NETDEV_CMD_DEV_GET: u8 = 1;
        const NETDEV_A_DEV_IFINDEX: u16 = 1;
        const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
        let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty()).ok()?;
        let kind = AttrTypeBuilder::default().nla_type(NETDEV_A_DEV_IFINDEX).build().ok()?;
        let index = NlattrBuilder::default().nla_type(kind).nla_payload(self.index).build().ok()?;
        let request: Genlmsghdr<u8, u16> = GenlmsghdrBuilder::default()
            .cmd(NETDEV_CMD_DEV_GET)
            .version(1)
            .attrs([index].into_iter().collect())
            .build()
            .ok()?;
        let family = router.resolve_genl_family("netdev").ok()?;
        let mut replies =
            router.send::<_, _, u16, Genlmsghdr<u8, u16>>(family, NlmF::empty(), NlPayload::Payload(request)).ok()?;
        let reply = replies.next()?.ok()?;
        reply.get_payload()?.attrs().get_attr_handle().get_attr_payload_as(NETDEV_A_DEV_XDP_FEATURES).ok()
    }
}

struct Query<'a> {
    socket: OwnedFd,
    name: &'a CStr,
}

impl<'a> Query<'a> {
    fn new(name: &'a CStr) -> io::Result<Self> {
        Ok(Self {
            socket: socket::socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?,
            name,
        })
    }

    fn ask(&self, request: libc::c_ulong, data: Option<&mut [u32; 64]>) -> io::Result<libc::ifreq> {
        // SAFETY: zeros are a valid `ifreq`.
        let mut answer: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, &from) in answer.ifr_name.iter_mut().zip(self.name.to_bytes()) {
            *to = from as libc::c_char;
        }
        answer.ifr_ifru.ifru_data = data.map_or(std::ptr::null_mut(), |data| data.as_mut_ptr().cast());
        // SAFETY: our requests write only `answer`, and less than 256 bytes of `data`.
        nix::errno::Errno::result(unsafe { libc::ioctl(self.socket.as_raw_fd(), request as _, &raw mut answer) })?;
        Ok(answer)
    }

    fn ethtool(&self, command: u32) -> io::Result<[u32; 64]> {
        let mut data = [0; 64];
        data[0] = command;
        self.ask(libc::SIOCETHTOOL, Some(&mut data))?;
        Ok(data)
    }
}

//! This namespace's network devices, and how they are stacked. `/sys/class/net` may show another namespace's.

use std::io;

use ndn_xdp_common::wire::envelope::Mac;
use nix::{
    libc,
    sys::socket::{LinkAddr, SockProtocol, SockaddrLike},
};

use super::{
    Doing, Result,
    netlink::{Attributes, Message, Socket},
    qdiscs,
    qdiscs::Shaper,
};

const LINK_HEADER: usize = 16;

#[derive(Clone, Debug)]
pub struct Device {
    pub index: u32,
    pub name: String,
    altnames: Vec<String>,
    /// Such as `veth` or `bridge`. Empty for hardware.
    pub kind: String,
    /// One of the `ARPHRD_` numbers.
    pub hardware: u16,
    pub mac: Mac,
    pub mtu: usize,
    pub is_up: bool,
    pub has_carrier: bool,
    pub has_xdp_program: bool,
    /// The bridge or bond that it is part of.
    pub master: Option<u32>,
    /// The device in this namespace that a VLAN or a macvlan is on.
    parent: Option<u32>,
    pub vlan: Option<u16>,
    /// Whether its master discards what it receives, as from a backup or a blocked port.
    pub is_on_standby: bool,
    /// Its qdisc, if that shapes or delays.
    pub shaper: Option<Shaper>,
}

impl Device {
    /// Where a packet socket sends Ethernet frames by this device. `getifaddrs` has it too, but waits for the kernel's
    /// RTNL lock, which any change to any interface may hold for a long time.
    pub fn link_address(&self) -> Option<LinkAddr> {
        if self.hardware != libc::ARPHRD_ETHER {
            return None;
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: self.index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer is to a whole `sockaddr_ll`, which is copied.
        unsafe { LinkAddr::from_raw((&raw const address).cast(), None) }
    }

    fn read(message: &Message) -> Option<Self> {
        const IFLA_PROP_LIST: u16 = 52;
        const IFLA_ALT_IFNAME: u16 = 53;
        const IFLA_XDP_ATTACHED: u16 = 2;
        /// `IFLA_VLAN_ID`, `IFLA_BOND_SLAVE_STATE` and `IFLA_BRPORT_STATE` are all the first of their kind.
        const FIRST: u16 = 1;
        const BOND_STATE_ACTIVE: u8 = 0;
        const BR_STATE_FORWARDING: u8 = 3;
        let attributes = message.attributes(LINK_HEADER);
        let info = attributes.get(libc::IFLA_LINKINFO);
        let kind = info.get(libc::IFLA_INFO_KIND).text();
        let working_state = match info.get(libc::IFLA_INFO_SLAVE_KIND).text().as_str() {
            "bond" => Some(BOND_STATE_ACTIVE),
            "bridge" => Some(BR_STATE_FORWARDING),
            _ => None,
        };
        let is_stacked =
            matches!(kind.as_str(), "vlan" | "macvlan") && attributes.get(libc::IFLA_LINK_NETNSID).0.is_empty();
        Some(Self {
            index: message.field(4)?,
            name: attributes.get(libc::IFLA_IFNAME).text(),
            altnames: attributes.get(IFLA_PROP_LIST).all(IFLA_ALT_IFNAME).map(Attributes::text).collect(),
            hardware: message.field(2)?,
            mac: attributes.get(libc::IFLA_ADDRESS).number().map_or(Mac(0), Mac::new),
            mtu: attributes.get(libc::IFLA_MTU).number::<u32>()? as usize,
            is_up: message.field::<u32>(8)? & libc::IFF_UP as u32 != 0,
            has_carrier: message.field::<u32>(8)? & libc::IFF_LOWER_UP as u32 != 0,
            has_xdp_program: attributes.get(libc::IFLA_XDP).get(IFLA_XDP_ATTACHED).number().unwrap_or(0_u8) != 0,
            master: working_state.and_then(|_| attributes.get(libc::IFLA_MASTER).number()),
            parent: attributes.get(libc::IFLA_LINK).number().filter(|_| is_stacked),
            vlan: info.get(libc::IFLA_INFO_DATA).get(FIRST).number().filter(|_| kind == "vlan"),
            is_on_standby: working_state.is_some()
                && info.get(libc::IFLA_INFO_SLAVE_DATA).get(FIRST).number() != working_state,
            shaper: None,
            kind,
        })
    }
}

#[derive(Default)]
pub struct Devices(Vec<Device>);

impl Devices {
    pub fn read() -> Result<Self> {
        let read = || -> io::Result<Self> {
            let socket = Socket::open(SockProtocol::NetlinkRoute, 0)?;
            let links = socket.dump(libc::RTM_GETLINK, &[0; LINK_HEADER])?;
            let mut devices: Vec<Device> = links.iter().filter_map(Device::read).collect();
            for shaper in qdiscs::shapers(&socket)? {
                if let Some(device) = devices.iter_mut().find(|device| device.index == shaper.ifindex) {
                    device.shaper.get_or_insert(shaper);
                }
            }
            Ok(Self(devices))
        };
        read().doing("list the interfaces")
    }

    pub fn iter(&self) -> impl Iterator<Item = &Device> {
        self.0.iter()
    }

    pub fn with_index(&self, index: u32) -> Option<&Device> {
        self.iter().find(|device| device.index == index)
    }

    pub fn named(&self, name: &str) -> Option<&Device> {
        self.iter().find(|device| device.name == name || device.altnames.iter().any(|altname| altname == name))
    }

    /// The index of the bridge or bond that an interface is part of, or else its own.
    pub fn segment(&self, index: u32) -> u32 {
        self.with_index(index).and_then(|device| self.with_masters(device).last()).map_or(index, |top| top.index)
    }

    pub fn members(&self, master: u32) -> impl Iterator<Item = &Device> {
        self.iter().filter(move |device| device.master == Some(master))
    }

    /// The device, then its bridge or bond, then that one's.
    pub fn with_masters<'a>(&'a self, device: &'a Device) -> impl Iterator<Item = &'a Device> {
        std::iter::successors(Some(device), |device| self.with_index(device.master?))
    }

    /// Every device whose frames may leave by this one, the nearest first.
    pub fn above<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        let mut found = vec![device];
        let mut next = 0;
        while let Some(&lower) = found.get(next) {
            for upper in self.iter().filter(|it| it.parent == Some(lower.index) || lower.master == Some(it.index)) {
                if found.iter().all(|known| known.index != upper.index) {
                    found.push(upper);
                }
            }
            next += 1;
        }
        found.split_off(1)
    }
}

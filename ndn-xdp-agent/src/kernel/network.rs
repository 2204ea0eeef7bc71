//! This host's addresses, and notices of changes to its network.

use std::{io, net::IpAddr};

use hashlink::LinkedHashMap;
use ndn_xdp_core::bounded;
use nix::{libc, sys::socket::SockProtocol};

use super::{
    Doing, Readiness, Result, netlink,
    netlink::{Message, Socket},
};

pub(super) const ROUTE_HEADER: usize = 12;
const NEIGHBOUR_HEADER: usize = 12;
const MAX_NEIGHBOURS: usize = 4096;
/// With more changed routes than this, it is cheaper to take all for changed.
const MAX_ROUTES: usize = 64;

/// Those at which this host takes datagrams, which include the broadcast address of each IPv4 subnet.
pub fn local_addresses() -> Result<Vec<IpAddr>> {
    let mut addresses: Vec<IpAddr> = Vec::new();
    for entry in nix::ifaddrs::getifaddrs().doing("list this host's addresses")? {
        let [address, mask] = [entry.address, entry.netmask].map(|it| Some(it?.as_sockaddr_in()?.ip()));
        let broadcast =
            address.zip(mask).filter(|(_, mask)| mask.to_bits().count_zeros() > 1).map(|(ip, mask)| ip | !mask);
        addresses.extend(address.into_iter().chain(broadcast).map(IpAddr::from));
        addresses.extend(entry.address.and_then(|address| Some(IpAddr::from(address.as_sockaddr_in6()?.ip()))));
    }
    Ok(addresses)
}

/// What has changed since the last look.
#[derive(Default)]
pub struct Changed {
    /// A device, its qdisc, or a class of that.
    pub devices: bool,
    pub addresses: bool,
    /// A neighbour may have a new MAC.
    pub neighbours: bool,
    /// The destinations of routes, with their lengths. Each of this host's addresses has a route too.
    routes: Vec<(IpAddr, u8)>,
    /// A routing rule or the firewall, which may bear on any address.
    every_route: bool,
}

impl Changed {
    pub fn has_routes(&self) -> bool {
        self.every_route || !self.routes.is_empty()
    }

    pub fn bears_on(&self, address: IpAddr) -> bool {
        let shared_bits = |prefix: IpAddr| match (prefix, address) {
            (IpAddr::V4(prefix), IpAddr::V4(address)) => Some((prefix.to_bits() ^ address.to_bits()).leading_zeros()),
            (IpAddr::V6(prefix), IpAddr::V6(address)) => Some((prefix.to_bits() ^ address.to_bits()).leading_zeros()),
            _ => None,
        };
        self.every_route || self.routes.iter().any(|&(prefix, len)| shared_bits(prefix) >= Some(len.into()))
    }

    fn add(&mut self, notice: &Message) {
        match notice.kind {
            libc::RTM_NEWADDR | libc::RTM_DELADDR => self.addresses = true,
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if self.routes.len() < MAX_ROUTES => {
                self.routes.extend(destination(notice));
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE | libc::RTM_NEWRULE | libc::RTM_DELRULE => self.every_route = true,
            libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWQDISC | libc::RTM_DELQDISC => self.devices = true,
            libc::RTM_NEWTCLASS | libc::RTM_DELTCLASS => self.devices = true,
            _ => {}
        }
    }
}

fn destination(route: &Message) -> Option<(IpAddr, u8)> {
    let family = route.field::<u8>(0)?;
    let len = route.field(1)?;
    // A default route has none.
    let address = route.attributes(ROUTE_HEADER).get(libc::RTA_DST);
    match i32::from(family) {
        libc::AF_INET => Some((address.number::<[u8; 4]>().unwrap_or_default().into(), len)),
        libc::AF_INET6 => Some((address.number::<[u8; 16]>().unwrap_or_default().into(), len)),
        _ => None,
    }
}

/// The MAC that each neighbour was last announced with, by its interface and address.
#[derive(Default)]
struct Neighbours(LinkedHashMap<(u32, Vec<u8>), [u8; 6]>);

impl Neighbours {
    /// Most notices only say that a neighbour is still reachable.
    fn has_changed(&mut self, notice: &Message) -> bool {
        let attributes = notice.attributes(NEIGHBOUR_HEADER);
        let key = (notice.field(4).unwrap_or(0), attributes.get(libc::NDA_DST).0.to_vec());
        let Some(mac) = attributes.get(libc::NDA_LLADDR).number().filter(|_| !key.1.is_empty()) else { return false };
        let has_changed = self.0.get(&key) != Some(&mac);
        bounded::insert(&mut self.0, MAX_NEIGHBOURS, key, mac);
        has_changed
    }
}

pub struct Changes {
    routing: Readiness,
    /// None on a kernel without nftables.
    firewall: Option<Readiness>,
    neighbours: Neighbours,
}

impl Changes {
    pub fn watch() -> Result<Self> {
        let open = |protocol, groups: &[u32]| {
            let socket = Socket::open(protocol, groups.iter().map(|group| 1 << (group - 1)).sum());
            Readiness::new(socket.doing("watch the interfaces")?.into_descriptor())
        };
        let routing = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        Ok(Self {
            routing: open(SockProtocol::NetlinkRoute, &routing)?,
            firewall: open(SockProtocol::NetlinkNetFilter, &[libc::NFNLGRP_NFTABLES as u32]).ok(),
            neighbours: Neighbours::default(),
        })
    }

    /// Returns when there may be something to [`Self::take`].
    pub async fn announced(&self) {
        match &self.firewall {
            Some(firewall) => tokio::select! {
                () = self.routing.ready() => {}
                () = firewall.ready() => {}
            },
            None => self.routing.ready().await,
        }
    }

    pub fn take(&mut self) -> Changed {
        let mut changed = Changed::default();
        let on_notice = |notice: &Message| match notice.kind {
            libc::RTM_NEWNEIGH => changed.neighbours |= self.neighbours.has_changed(notice),
            _ => changed.add(notice),
        };
        if !read_all(&self.routing, on_notice) {
            changed = Changed { devices: true, addresses: true, every_route: true, ..changed };
        }
        if let Some(firewall) = &self.firewall {
            let is_whole = read_all(firewall, |_| changed.every_route = true);
            changed.every_route |= !is_whole;
        }
        changed
    }
}

/// False if some notices were lost.
fn read_all(socket: &Readiness, mut on_notice: impl FnMut(&Message)) -> bool {
    let mut is_whole = true;
    loop {
        match netlink::receive(socket.descriptor()) {
            Ok(notices) => notices.iter().for_each(&mut on_notice),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => is_whole = false,
            Err(error) => return is_whole && error.kind() == io::ErrorKind::WouldBlock,
        }
    }
}

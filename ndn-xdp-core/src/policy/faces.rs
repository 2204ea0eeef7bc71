//! How a policy or a command names a face, and the policy's `[[faces.blocks]]`.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use ndn_xdp_common::wire::envelope::{Endpoint, Mac, Transport};

use super::{MAX_LISTED_FACES, schema::section, values, values::Deadline};
use crate::text::serde_as_text;

section! {
    BlockSection {
        #[serde(skip_serializing_if = "Option::is_none")]
        face: Option<FaceUri> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        until: Option<Deadline> = None,
    }
}

pub fn check_blocks(blocks: &[BlockSection]) -> Result<(), String> {
    if blocks.len() > MAX_LISTED_FACES {
        return Err(format!("{} are over the limit of {MAX_LISTED_FACES}", blocks.len()));
    }
    match blocks.iter().position(|block| block.face.is_none()) {
        Some(index) => Err(format!("block {} has no `face`", index + 1)),
        None => Ok(()),
    }
}

/// A face as `status` and `nfdc` write it, or all the faces of an interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FaceUri {
    Interface(String),
    Ethernet(Mac),
    /// Port zero stands for any.
    Udp(SocketAddr),
    /// The same on one interface, as in `udp6://[fe80::1%eth0]`. Every link may have that address.
    Zoned(SocketAddr, String),
}

impl FaceUri {
    pub fn of(peer: &Endpoint, transport: Transport) -> Self {
        peer.socket_address(transport).map_or(Self::Ethernet(peer.mac), Self::Udp)
    }

    /// With its zone, if its address means something on one link alone.
    pub fn on(self, interface: &str) -> Self {
        const LINK_SCOPED_GROUP: u16 = 0xff02;
        match self {
            Self::Udp(SocketAddr::V6(it))
                if it.ip().is_unicast_link_local() || it.ip().segments()[0] == LINK_SCOPED_GROUP =>
            {
                Self::Zoned(it.into(), interface.into())
            }
            other => other,
        }
    }

    pub fn without_zone(self) -> Self {
        match self {
            Self::Zoned(address, _) => Self::Udp(address),
            other => other,
        }
    }

    /// With all the ports of its host, if it is on UDP.
    pub fn host(&self) -> Self {
        let mut host = self.clone();
        if let Self::Udp(address) | Self::Zoned(address, _) = &mut host {
            address.set_port(0);
        }
        host
    }

    /// Every way to name it by an address, the narrowest first.
    pub fn names(&self) -> [Self; 4] {
        [self.clone(), self.clone().without_zone(), self.host(), self.host().without_zone()]
    }

    /// Whether this names `face`, which is on `interface`.
    pub fn covers(&self, face: &Self, interface: &str) -> bool {
        face.names().contains(self) || matches!(self, Self::Interface(name) if name == interface)
    }

    pub fn is_group(&self) -> bool {
        match self {
            Self::Interface(_) => false,
            Self::Ethernet(mac) => mac.is_group(),
            Self::Udp(address) | Self::Zoned(address, _) => address.ip().is_multicast(),
        }
    }
}

/// Reads an address with or without a port, and with or without a zone. A zone that is a number is ignored.
fn udp(text: &str) -> Option<FaceUri> {
    let (start, rest) = text.split_once('%').unwrap_or((text, ""));
    let (zone, end) = rest.split_at(rest.find(']').unwrap_or(rest.len()));
    let plain = format!("{start}{end}");
    let any_port = || Some((plain.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().ok()?, 0).into());
    let address: SocketAddr = plain.parse().ok().or_else(any_port)?;
    let face = FaceUri::Udp(SocketAddr::new(address.ip().to_canonical(), address.port()));
    Some(if zone.chars().all(|c| c.is_ascii_digit()) { face } else { face.on(zone) })
}

impl FromStr for FaceUri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let bare = rest.trim_start_matches('[').trim_end_matches(']');
        let face = match scheme.to_lowercase().as_str() {
            "dev" => (!rest.is_empty()).then(|| Self::Interface(rest.into())),
            "ether" => values::mac(bare).map(Self::Ethernet),
            "udp" | "udp4" | "udp6" => udp(rest),
            "" => udp(rest).or_else(|| values::mac(bare).map(Self::Ethernet)),
            _ => None,
        };
        let examples = "\"ether://[02:00:00:00:00:01]\", \"udp4://192.0.2.1:6363\" or \"dev://eth0\"";
        face.ok_or_else(|| format!("expected a face such as {examples}, found `{text}`"))
    }
}

impl fmt::Display for FaceUri {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (address, zone) = match self {
            Self::Interface(name) => return write!(out, "dev://{name}"),
            Self::Ethernet(mac) => return write!(out, "ether://[{mac}]"),
            Self::Udp(address) => (address, String::new()),
            Self::Zoned(address, zone) => (address, format!("%{zone}")),
        };
        match address.ip() {
            IpAddr::V4(ip) => write!(out, "udp4://{ip}")?,
            IpAddr::V6(ip) => write!(out, "udp6://[{ip}{zone}]")?,
        }
        if address.port() == 0 { Ok(()) } else { write!(out, ":{}", address.port()) }
    }
}

serde_as_text!(FaceUri, "a face in quotes, such as \"udp4://192.0.2.1:6363\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_are_taken_from_nfds_faces() {
        let read = |uri: &str| uri.parse::<FaceUri>().ok().map(|face| face.to_string());
        for uri in ["udp6://[fe80::1%eth0]:6363", "udp6://[fe80::1%eth0]", "udp6://[fe80::1]", "udp4://192.0.2.1"] {
            assert_eq!(read(uri).as_deref(), Some(uri));
        }
        assert_eq!(["fd://27", "internal://", "tcp4://192.0.2.1:6363"].map(read), [None, None, None]);
    }
}

//! What NFD tells any local application of its state.

use std::time::{Duration, SystemTime};

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{
    name,
    name::{Name, child, element, generic, integer},
    policy::FaceUri,
};

use super::{Error, Forwarder, Selector};

const URI: u64 = 114;
const FACE_STATUS: u64 = 128;
pub const CURRENT_TIMESTAMP: u64 = 130;
pub const PIT_ENTRIES: u64 = 133;
/// Room for about a quarter of a million faces.
const MAX_SEGMENTS: u64 = 8192;

impl Forwarder {
    /// The entries in its PIT, and how long ago it counted them.
    pub async fn pit_size(&self) -> Result<(u64, Duration), Error> {
        let status = self.dataset(&[b"status", b"general"]).await?;
        let number = |kind| child(&status, kind).and_then(name::number).ok_or(Error::BadDataset);
        let counted = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(number(CURRENT_TIMESTAMP)?));
        Ok((number(PIT_ENTRIES)?, counted.and_then(|counted| counted.elapsed().ok()).unwrap_or_default()))
    }

    /// The far ends of its Ethernet and UDP faces.
    pub async fn faces(&self) -> Result<Vec<FaceUri>, Error> {
        let list = self.dataset(&[b"faces", b"list"]).await?;
        let statuses = name::components(&list).filter(|status| status.kind == FACE_STATUS);
        Ok(statuses.filter_map(|status| remote(child(status.value.of(&list), URI)?)).collect())
    }

    async fn dataset(&self, path: &[&[u8]]) -> Result<Vec<u8>, Error> {
        let prefix = [generic(&[b"localhost", b"nfd"]), generic(path)].concat();
        let (mut packet, mut content) =
            (self.fetch(&Name::from_components(&prefix), Selector::Latest).await?, Vec::new());
        for next in 1..=MAX_SEGMENTS {
            let data = child(&packet, tlv::DATA).ok_or(Error::BadDataset)?;
            content.extend(child(data, tlv::CONTENT).unwrap_or_default());
            let (name, last) =
                (child(data, tlv::NAME).unwrap_or_default(), element(tlv::SEGMENT_COMPONENT, &integer(next - 1)));
            let versioned = name.strip_suffix(&last[..]).ok_or(Error::BadDataset)?;
            if child(data, tlv::META_INFO).and_then(|info| child(info, tlv::FINAL_BLOCK_ID)) == Some(&last) {
                return Ok(content);
            }
            let name = [versioned, &element(tlv::SEGMENT_COMPONENT, &integer(next))].concat();
            packet = self.fetch(&Name::from_components(&name), Selector::None).await?;
        }
        Err(Error::BadDataset)
    }
}

/// NFD writes a link-local address with its interface, as `[fe80::1%eth0]`.
fn remote(uri: &[u8]) -> Option<FaceUri> {
    let uri = str::from_utf8(uri).ok()?;
    match uri.split_once('%') {
        Some((address, rest)) => format!("{address}]{}", rest.split_once(']')?.1).parse().ok(),
        None => uri.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_are_taken_from_a_list_of_faces() {
        let read = |uri: &str| remote(uri.as_bytes()).map(|face| face.to_string());
        assert_eq!(read("udp6://[fe80::1%eth0]:6363").as_deref(), Some("udp6://[fe80::1]:6363"));
        assert_eq!(["fd://27", "internal://", "tcp4://192.0.2.1:6363"].map(read), [None, None, None]);
    }
}

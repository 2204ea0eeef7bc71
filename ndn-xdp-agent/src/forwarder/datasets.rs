//! What NFD tells any local application of its state.

use std::time::{Duration, SystemTime};

use ndn_xdp_common::wire::tlv;
use ndn_xdp_core::{
    name,
    name::{Name, child, element, generic, integer},
    policy::FaceUri,
};

use super::{Error, Forwarder, Selector};

const FACE_ID: u64 = 105;
const FLAGS: u64 = 108;
const URI: u64 = 114;
const FACE_STATUS: u64 = 128;
const LOCAL_URI: u64 = 129;
const CS_INFO: u64 = 128;
const CAPACITY: u64 = 131;
pub const CURRENT_TIMESTAMP: u64 = 130;
pub const PIT_ENTRIES: u64 = 133;
/// Room for about a quarter of a million faces.
const MAX_SEGMENTS: u64 = 8192;

pub struct ForwarderFace {
    pub id: u64,
    /// As NFD writes them.
    pub remote: String,
    pub local: String,
}

pub struct StoreSettings {
    pub capacity: u64,
    pub admits: bool,
    pub serves: bool,
}

impl ForwarderFace {
    /// From the fields of a face's status, or of an event.
    pub(super) fn read(fields: &[u8]) -> Option<Self> {
        let text = |kind: u64| Some(String::from_utf8_lossy(child(fields, kind)?).into_owned());
        Some(Self { id: name::number(child(fields, FACE_ID)?)?, remote: text(URI)?, local: text(LOCAL_URI)? })
    }

    /// Gives nothing unless it is on Ethernet or UDP.
    pub fn uri(&self) -> Option<FaceUri> {
        self.remote.parse().ok()
    }
}

impl Forwarder {
    /// The entries in its PIT, and how long ago it counted them.
    pub async fn pit_size(&self) -> Result<(u64, Duration), Error> {
        let status = self.dataset(&[b"status", b"general"]).await?;
        let number = |kind| child(&status, kind).and_then(name::number).ok_or(Error::BadDataset);
        let counted = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(number(CURRENT_TIMESTAMP)?));
        Ok((number(PIT_ENTRIES)?, counted.and_then(|counted| counted.elapsed().ok()).unwrap_or_default()))
    }

    pub async fn store_settings(&self) -> Result<StoreSettings, Error> {
        let info = self.dataset(&[b"cs", b"info"]).await?;
        let number =
            |kind| child(&info, CS_INFO).and_then(|it| name::number(child(it, kind)?)).ok_or(Error::BadDataset);
        let flags = number(FLAGS)?;
        Ok(StoreSettings { capacity: number(CAPACITY)?, admits: flags & 1 != 0, serves: flags & 2 != 0 })
    }

    pub async fn faces(&self) -> Result<Vec<ForwarderFace>, Error> {
        let list = self.dataset(&[b"faces", b"list"]).await?;
        let statuses = name::components(&list).filter(|status| status.kind == FACE_STATUS);
        Ok(statuses.filter_map(|status| ForwarderFace::read(status.value.of(&list))).collect())
    }

    async fn dataset(&self, path: &[&[u8]]) -> Result<Vec<u8>, Error> {
        let prefix = [generic(&[b"localhost", b"nfd"]), generic(path)].concat();
        let mut packet = self.fetch(&Name::from_components(&prefix), Selector::Latest).await?;
        let mut content = Vec::new();
        for next in 1..=MAX_SEGMENTS {
            let data = child(&packet, tlv::DATA).ok_or(Error::BadDataset)?;
            content.extend(child(data, tlv::CONTENT).unwrap_or_default());
            let name = child(data, tlv::NAME).unwrap_or_default();
            let last = element(tlv::SEGMENT_COMPONENT, &integer(next - 1));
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

//! What an earlier agent left pinned. A new one copies from it into maps of its own, so only the
//! few maps that are read here need a stable layout, and the old programs serve until the switch.

use std::sync::atomic::Ordering::Relaxed;

use aya::maps::{Map, MapData};
use ndn_xdp_common::{
    cs::record::{DIGEST, REGION, Slot},
    face::{Face, FaceKey},
    hash::NameHash,
    pinned::Manifest,
    set_hash::SetHasher,
    time::Time,
    wire::data::Data,
};
use ndn_xdp_core::{defence::poisoning::sha256, store::EntryUse};

use super::{
    Devices, Error, HashMap, KernelFloodTables, Pins, Result, StoredPacket,
    memory::{Regions, Shared, Source, Volatile},
    released,
    released::{EarlierFloodTables, FaceV1},
    tables,
};

pub struct Inheritance {
    pub manifest: Manifest,
    flood_tables: InheritedFloodTables,
    pub faces: Vec<Face>,
    /// The interfaces on which VLAN tags have been seen.
    pub tagged_interfaces: Vec<u32>,
    slots: Shared<Slot>,
    regions: Regions,
    /// Each prefix with its slot.
    pub aliases: Vec<(NameHash, u32)>,
}

enum InheritedFloodTables {
    Current(KernelFloodTables),
    Earlier(EarlierFloodTables),
}

fn read_faces(source: Source<'_>, manifest: &Manifest) -> Result<Vec<Face>> {
    let faces = read_faces_with_their_keys(source, manifest.layout)?;
    let hasher = SetHasher::new(manifest.secret);
    let rekey = |face| if manifest.layout == Manifest::LAYOUT { face } else { released::rekey(face, &hasher) };
    Ok(faces.into_iter().map(rekey).collect())
}

fn read_faces_with_their_keys(source: Source<'_>, layout: u64) -> Result<Vec<Face>> {
    if layout != released::LAYOUT {
        let table = tables::open_faces::<Face>(source)?;
        return Ok((0..table.len()).map(|place| table.read(place)).filter(|face| face.key.ifindex != 0).collect());
    }
    let table = tables::open_faces::<FaceV1>(source)?;
    let devices = Devices::read()?;
    let upgrade = |face: FaceV1| face.upgrade(devices.with_index(face.key.ifindex)?.mtu);
    let mut faces: Vec<Face> = (0..table.len()).map(|place| table.read(place)).filter_map(upgrade).collect();
    // The neighbour that was answered last, and so is adopted last, stands for the rest of its interface.
    faces.sort_by_key(|face| face.renewed);
    let neighbours = faces.iter().filter(|face| face.key.transport == 0 && !face.peer.mac.is_group());
    let any = neighbours.map(|face| Face { key: FaceKey { peer: FaceKey::ANY_NEIGHBOUR, ..face.key }, ..*face });
    Ok(any.chain(faces.iter().copied()).collect())
}

impl Inheritance {
    pub fn pass_on_flood_tables(&self, flood_tables: &mut KernelFloodTables, now: Time) {
        match &self.flood_tables {
            InheritedFloodTables::Current(old) => flood_tables.inherit(old, now),
            InheritedFloodTables::Earlier(old) => old.upgrade(flood_tables, &SetHasher::new(self.manifest.secret), now),
        }
    }

    /// Gives nothing if nothing was left, and fails if it cannot be adopted.
    pub fn open(pins: &Pins) -> Result<Option<Self>> {
        const ACTION: &str = "adopt the pinned store";
        let Some(folder) = pins.maps() else { return Ok(None) };
        let source = Source::Pinned(&folder);
        let layout = Volatile::<u64>::open(source, "MANIFEST", 1)?.read(0);
        if !(released::LAYOUT..=Manifest::LAYOUT).contains(&layout) {
            let cause = format!("it has layout {layout}, and this ndn-xdp reads 1 to {}", Manifest::LAYOUT);
            return Err(Error::Other { action: ACTION.into(), cause });
        }
        let manifest = Volatile::<Manifest>::open(source, "MANIFEST", 1)?.read(0);
        if manifest.netns != super::pins::netns() {
            return Err(Error::Other {
                action: ACTION.into(),
                cause: "it was left in another network namespace".into(),
            });
        }
        let aliases = MapData::from_pin(folder.join("ALIASES"))
            .and_then(|map| HashMap::<NameHash, u32>::try_from(Map::HashMap(map)));
        Ok(Some(Self {
            manifest,
            flood_tables: match layout {
                ..Manifest::LAYOUT => {
                    InheritedFloodTables::Earlier(EarlierFloodTables::open(source, layout, manifest.pending_sets)?)
                }
                _ => InheritedFloodTables::Current(KernelFloodTables::open(source, manifest.pending_sets)?),
            },
            faces: read_faces(source, &manifest)?,
            tagged_interfaces: match layout {
                Manifest::LAYOUT => tables::tagged_interfaces(&tables::open_iface_states(source)?),
                _ => Vec::new(),
            },
            slots: Shared::open(source, "SLOTS", manifest.slots)?,
            regions: Regions::open(source, manifest.regions, 0)?,
            aliases: aliases
                .iter()
                .flat_map(|map| map.iter().flatten())
                .map(|(prefix, slot)| (prefix.0, slot.0))
                .collect(),
        }))
    }

    /// Each entry with its slot, the least recently used first. One that its digest does not bear out is left behind.
    pub fn entries(&self) -> Vec<(u32, StoredPacket<'_>, EntryUse)> {
        let mut entries: Vec<_> =
            (0..).zip(self.slots.iter()).filter_map(|(number, slot)| self.entry(number, slot)).collect();
        entries.sort_by_key(|entry| entry.2.last_used);
        entries
    }

    fn entry(&self, number: u32, slot: &Slot) -> Option<(u32, StoredPacket<'_>, EntryUse)> {
        let place = slot.place.load(Relaxed) as usize;
        let (size, _) = Slot::unpack_shape(slot.shape.load(Relaxed));
        let is_full = slot.version.load(Relaxed) & 1 == 1 || slot.is_unverified.load(Relaxed) != 0;
        if !is_full || place / REGION >= self.manifest.regions || place % REGION + DIGEST + size > REGION {
            return None;
        }
        let (digest, wire) = self.regions.read(place, DIGEST + size).split_at(DIGEST);
        let data = Data::parse(wire).ok().filter(|_| sha256(wire)[..] == *digest)?;
        // The new policy may trust other signers.
        let packet = StoredPacket {
            wire,
            name: data.name,
            fresh_until: Time(slot.fresh_until.load(Relaxed)),
            is_unverified: true,
        };
        Some((
            number,
            packet,
            EntryUse { last_used: Time(slot.last_used.load(Relaxed)), hits: slot.hits.load(Relaxed) },
        ))
    }
}

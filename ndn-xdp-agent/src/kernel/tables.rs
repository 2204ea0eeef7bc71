//! The maps that steer the programs, and those they report in.

use std::{collections::HashSet, mem::offset_of, sync::atomic::Ordering::Relaxed};

use aya::{
    Ebpf,
    maps::{Array, MapData, PerCpuArray},
};
use bytemuck::{Pod, Zeroable};
use ndn_xdp_common::{
    config::{Config, FaceRoles, ListedFace, Listing, Live},
    cs::{admission::Chance, no_cache_note::NoCacheNote},
    face::{Answerer, Face, FaceKey, FaceSet},
    hash::{NameHash, Secret},
    iface::{IfaceConfig, IfaceState, IfaceTable},
    per_cpu::{COUNTERS, IfaceCounts, PerCpu, SCRATCHES},
    pinned::Manifest,
    time::Time,
    wire::envelope::Ip,
};
use ndn_xdp_core::name::Name;

use super::{
    Doing, Error, HashMap, Plain, Result,
    hints::HintTables,
    memory::{Shared, Source, Volatile},
    mirror::{Mirror, Trie},
    released, take_map,
};

pub struct Tables {
    pub hints: HintTables,
    config: Array<MapData, Plain<Config>>,
    live: Shared<Live>,
    white_list: Mirror<NameHash, u8, HashMap<NameHash, u8>>,
    suspects: Mirror<NameHash, Chance, HashMap<NameHash, Chance>>,
    prefixes: Mirror<Name, Listing, Trie>,
    poison: HashMap<u64, Time>,
    no_cache: HashMap<u64, NoCacheNote>,
    listed_faces: Mirror<ListedFace, FaceRoles, HashMap<ListedFace, FaceRoles>>,
    blocks: Mirror<ListedFace, Time, HashMap<ListedFace, Time>>,
    exempt_prefixes: Mirror<Name, Listing, Trie>,
    dumped_prefixes: Mirror<Name, Listing, Trie>,
    addresses: Mirror<Ip, u8, HashMap<Ip, u8>>,
    ifaces: Array<MapData, Plain<IfaceTable>>,
    iface_states: Volatile<IfaceState>,
    iface_counts: PerCpuArray<MapData, Plain<IfaceCounts>>,
    /// The interfaces on which earlier programs have seen VLAN tags.
    pub tagged_earlier: Vec<u32>,
    faces: Volatile<Face>,
    pub netns_cookie: u64,
    manifest: Volatile<Manifest>,
    scratch: PerCpuArray<MapData, Plain<PerCpu>>,
}

/// Those that a successor does not share with the running programs.
pub struct OwnTables {
    config: Array<MapData, Plain<Config>>,
    manifest: Volatile<Manifest>,
    white_list: Option<Mirror<NameHash, u8, HashMap<NameHash, u8>>>,
    suspects: Option<Mirror<NameHash, Chance, HashMap<NameHash, Chance>>>,
}

impl OwnTables {
    pub(super) fn open(object: &mut Ebpf, is_resized: impl Fn(&str) -> bool) -> Result<Self> {
        Ok(Self {
            config: take_map(object, ".data.config")?,
            manifest: Volatile::open(Source::Object(object), "MANIFEST", 1)?,
            white_list: is_resized("WHITE_LIST").then(|| take_map(object, "WHITE_LIST")).transpose()?.map(Mirror::new),
            suspects: is_resized("SUSPECTS").then(|| take_map(object, "SUSPECTS")).transpose()?.map(Mirror::new),
        })
    }
}

pub(super) fn open_faces<F: Pod>(source: Source<'_>) -> Result<Volatile<F>> {
    Volatile::open(source, "FACES", FaceSet::COUNT as usize * FaceSet::WAYS)
}

pub(super) fn open_iface_states(source: Source<'_>) -> Result<Volatile<IfaceState>> {
    Volatile::open(source, "IFACE_STATES", IfaceTable::SIZE)
}

pub(super) fn tagged_interfaces(states: &Volatile<IfaceState>) -> Vec<u32> {
    (0..states.len()).map(|place| states.read(place).tagged_ifindex as u32).filter(|&index| index != 0).collect()
}

impl Tables {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            config: take_map(object, ".data.config")?,
            live: Shared::open(Source::Object(object), "LIVE", 1)?,
            white_list: Mirror::new(take_map(object, "WHITE_LIST")?),
            suspects: Mirror::new(take_map(object, "SUSPECTS")?),
            prefixes: Mirror::new(take_map(object, "PREFIXES")?),
            poison: take_map(object, "POISON")?,
            no_cache: take_map(object, "NO_CACHE")?,
            hints: HintTables::open(object)?,
            listed_faces: Mirror::new(take_map(object, "LISTED_FACES")?),
            blocks: Mirror::new(take_map(object, "BLOCKS")?),
            dumped_prefixes: Mirror::new(take_map(object, "DUMPED_PREFIXES")?),
            exempt_prefixes: Mirror::new(take_map(object, "EXEMPT_PREFIXES")?),
            addresses: Mirror::new(take_map(object, "ADDRESSES")?),
            ifaces: take_map(object, ".data.ifaces")?,
            iface_states: open_iface_states(Source::Object(object))?,
            iface_counts: take_map(object, "IFACE_COUNTS")?,
            tagged_earlier: Vec::new(),
            faces: open_faces(Source::Object(object))?,
            netns_cookie: super::interface::netns_cookie().doing("identify the network namespace")?,
            manifest: Volatile::open(Source::Object(object), "MANIFEST", 1)?,
            scratch: take_map(object, "SCRATCH")?,
        })
    }

    pub fn live(&self) -> &Live {
        &self.live[0]
    }

    pub fn set_config(&mut self, config: &Config) -> Result<()> {
        self.config.set(0, Plain(*config), 0).doing("write the configuration")
    }

    pub fn set_white_list(&mut self, names: impl Iterator<Item = NameHash>) -> Result<()> {
        self.white_list.replace(names.map(|name| (name, 1))).doing("write the white-list")
    }

    pub fn set_suspects(&mut self, suspects: impl Iterator<Item = (NameHash, Chance)>) -> Result<()> {
        self.suspects.replace(suspects).doing("write the suspect names")
    }

    pub fn set_prefixes(&mut self, prefixes: impl Iterator<Item = (Name, Listing)>) -> Result<()> {
        self.prefixes.replace(prefixes).doing("write the prefixes that are kept out")
    }

    /// Whether Data with this [`NoCacheNote::key`] arrived with NoCache.
    pub fn is_no_cache(&self, key: u64) -> bool {
        self.no_cache.get(&Plain(key), 0).is_ok()
    }

    /// Lists a name's hash, or a packet's fingerprint.
    pub fn list_poison(&mut self, key: u64, until: Time) {
        // An LRU map makes room by itself.
        _ = self.poison.insert(Plain(key), Plain(until), 0);
        self.live().poison_until.fetch_max(until.0, Relaxed);
    }

    pub fn set_face_roles(&mut self, faces: impl Iterator<Item = (ListedFace, FaceRoles)>) -> Result<()> {
        self.listed_faces.replace(faces).doing("write the faces that the policy lists")
    }

    pub fn set_blocks(&mut self, blocks: impl Iterator<Item = (ListedFace, Time)>) -> Result<()> {
        self.blocks.replace(blocks).doing("write the blocked faces")
    }

    pub fn set_dumped_prefixes(&mut self, prefixes: &[Name]) -> Result<()> {
        let prefixes = prefixes.iter().map(|prefix| (prefix.clone(), Listing::DUMPED));
        self.dumped_prefixes.replace(prefixes).doing("write the prefixes to dump")
    }

    pub fn set_exempt_prefixes(&mut self, prefixes: &[Name]) -> Result<()> {
        let prefixes = prefixes.iter().map(|prefix| (prefix.clone(), Listing::EXEMPT));
        self.exempt_prefixes.replace(prefixes).doing("write the exempt prefixes")
    }

    pub fn set_addresses(&mut self, addresses: HashSet<Ip>) -> Result<()> {
        self.addresses.replace(addresses.into_iter().map(|ip| (ip, 1))).doing("write this host's addresses")
    }

    /// Each with the index by which a program finds it.
    pub fn set_ifaces(&mut self, ifaces: &[(u32, IfaceConfig)]) -> Result<()> {
        const ACTION: &str = "write the interfaces' settings";
        for (_, iface) in ifaces {
            if self.tagged_earlier.contains(&iface.ifindex) {
                self.write_iface_state(iface.state, offset_of!(IfaceState, tagged_ifindex), u64::from(iface.ifindex));
            }
        }
        let before = self.ifaces.get(&0, 0).doing(ACTION)?.0;
        let mut table = before;
        table.retain(|index| ifaces.iter().any(|iface| iface.0 == index));
        if !ifaces.iter().all(|&(index, iface)| table.set(index, iface)) {
            return Err(Error::Other { action: ACTION.into(), cause: "too many interfaces for one instance".into() });
        }
        if bytemuck::bytes_of(&table) == bytemuck::bytes_of(&before) {
            return Ok(());
        }
        self.ifaces.set(0, Plain(table), 0).doing(ACTION)
    }

    pub fn iface_state(&self, place: u32) -> IfaceState {
        self.iface_states.read(place as usize % IfaceTable::SIZE)
    }

    fn write_iface_state<F: Pod>(&mut self, place: u32, offset: usize, value: F) {
        self.iface_states.write_field(place as usize % IfaceTable::SIZE, offset, value);
    }

    pub fn clear_iface_state(&mut self, place: u32) {
        self.write_iface_state(place, 0, IfaceState::zeroed());
    }

    pub fn stop_handover(&mut self, place: u32) {
        self.write_iface_state(place, offset_of!(IfaceState, is_handover_stopped), 1_u64);
    }

    pub fn resume_handover(&mut self, place: u32) {
        self.write_iface_state(place, offset_of!(IfaceState, handed_at), Time(0));
        self.write_iface_state(place, offset_of!(IfaceState, is_handover_stopped), 0_u64);
    }

    fn is_open(&self, place: usize) -> bool {
        self.faces.read_field::<u32>(place, offset_of!(Face, key.ifindex)) != 0
    }

    /// Those that stand for one neighbour or group.
    pub fn faces(&self) -> impl Iterator<Item = Face> {
        let open = (0..self.faces.len()).filter(|&place| self.is_open(place)).map(|place| self.faces.read(place));
        open.filter(|face| face.key.peer != FaceKey::ANY_NEIGHBOUR)
    }

    /// One whose peer is not link-scoped, and its place.
    pub fn udp_face(&self, key: &FaceKey, secret: &Secret) -> Option<(usize, Face)> {
        let first = FaceSet::place(key, false, secret) as usize * FaceSet::WAYS;
        (first..first + FaceSet::WAYS).map(|place| (place, self.faces.read(place))).find(|found| found.1.key == *key)
    }

    pub fn set_answerer(&mut self, place: usize, answerer: Answerer) {
        self.faces.write_field(place, offset_of!(Face, answerer), answerer);
    }

    /// Their Interests go up until the forwarder has answered one.
    pub fn forget_faces(&mut self, is_outdated: impl Fn(&Face) -> bool) {
        for place in 0..self.faces.len() {
            if self.is_open(place) && is_outdated(&self.faces.read(place)) {
                self.faces.write_field(place, offset_of!(Face, renewed), Time(0));
            }
        }
    }

    pub fn forget_faces_on(&mut self, ifindex: u32) {
        self.forget_faces(|face| face.key.ifindex == ifindex || face.exit.ifindex == u64::from(ifindex));
    }

    pub fn set_manifest(&mut self, manifest: Manifest) {
        self.manifest.write_field(0, 0, manifest);
    }

    pub fn adopt_faces(&mut self, faces: &[Face], secret: &Secret) {
        for face in faces {
            let first = FaceSet::place(&face.key, released::is_link_scoped(face), secret) as usize * FaceSet::WAYS;
            let is_free_for_it = |place: &usize| !self.is_open(*place) || self.faces.read(*place).key == face.key;
            if let Some(place) = (first..first + FaceSet::WAYS).find(is_free_for_it) {
                self.faces.write_field(place, 0, *face);
            }
        }
    }

    /// Takes a successor's tables, and leaves it ours. The policy must then be published.
    pub fn exchange(&mut self, other: &mut OwnTables) {
        std::mem::swap(&mut self.config, &mut other.config);
        std::mem::swap(&mut self.manifest, &mut other.manifest);
        if let Some(white_list) = &mut other.white_list {
            std::mem::swap(&mut self.white_list, white_list);
        }
        if let Some(suspects) = &mut other.suspects {
            std::mem::swap(&mut self.suspects, suspects);
        }
    }

    /// Indexed by reason.
    pub fn counters(&self) -> Result<[u64; COUNTERS]> {
        let mut totals = [0; COUNTERS];
        for index in 0..SCRATCHES {
            for Plain(scratch) in self.scratch.get(&index, 0).doing("read the counters")?.iter() {
                totals.iter_mut().zip(scratch.counters).for_each(|(total, count)| *total += count);
            }
        }
        Ok(totals)
    }

    /// `place` is that of an interface's state.
    pub fn iface_counts(&self, place: u32) -> Result<IfaceCounts> {
        let mut total = IfaceCounts::zeroed();
        for Plain(counts) in self.iface_counts.get(&place, 0).doing("read an interface's counters")?.iter() {
            total.served += counts.served;
            total.missed += counts.missed;
            total.dropped += counts.dropped;
        }
        Ok(total)
    }
}

//! The maps that steer the programs, and those they report in.

use std::{collections::HashSet, mem::offset_of, sync::atomic::Ordering::Relaxed};

use aya::{
    Ebpf,
    maps::{Array, MapData, PerCpuArray, PerCpuValues},
};
use bytemuck::{Pod, Zeroable};
use ndn_xdp_common::{
    decide::{admission::Chance, no_cache_note::NoCacheNote},
    face::{Answerer, ExpectationSet, Face, FaceKey, FaceSet},
    hash::{NameHash, Secret},
    layout::{COUNTERS, Config, FaceRoles, ListedFace, Listing, Live, Manifest, SCRATCHES, Scratch, Time},
    link::{Link, LinkState, LinkTable},
    wire::envelope::Ip,
};

use super::{
    Doing, Error, HashMap, Plain, Result,
    memory::{Shared, Source, Volatile},
    mirror::{Mirror, Trie},
    released,
    routes::Routes,
    take_map,
};
use crate::name::Name;

pub struct Tables {
    pub routes: Routes,
    config: Array<MapData, Plain<Config>>,
    live: Shared<Live>,
    white_list: Mirror<NameHash, u8, HashMap<NameHash, u8>>,
    suspects: Mirror<NameHash, Chance, HashMap<NameHash, Chance>>,
    prefixes: Mirror<Name, Listing, Trie>,
    poison: HashMap<u64, Time>,
    no_cache: HashMap<u64, NoCacheNote>,
    listed_faces: Mirror<ListedFace, FaceRoles, HashMap<ListedFace, FaceRoles>>,
    exempt_prefixes: Mirror<Name, Listing, Trie>,
    addresses: Mirror<Ip, u8, HashMap<Ip, u8>>,
    links: Array<MapData, Plain<LinkTable>>,
    link_states: Volatile<LinkState>,
    faces: Volatile<Face>,
    expectations: Volatile<ExpectationSet>,
    pub netns_cookie: u64,
    manifest: Volatile<Manifest>,
    scratch: PerCpuArray<MapData, Plain<Scratch>>,
}

pub(super) fn open_faces<F: Pod>(source: Source<'_>) -> Result<Volatile<F>> {
    Volatile::open(source, "FACES", FaceSet::COUNT as usize * FaceSet::WAYS)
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
            routes: Routes::open(object)?,
            listed_faces: Mirror::new(take_map(object, "LISTED_FACES")?),
            exempt_prefixes: Mirror::new(take_map(object, "EXEMPT_PREFIXES")?),
            addresses: Mirror::new(take_map(object, "ADDRESSES")?),
            links: take_map(object, ".data.links")?,
            link_states: Volatile::open(Source::Object(object), "LINK_STATES", LinkTable::SIZE)?,
            faces: open_faces(Source::Object(object))?,
            expectations: Volatile::open(Source::Object(object), "EXPECTATIONS", ExpectationSet::COUNT as usize)?,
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

    pub fn clear_poison(&mut self) {
        self.live().poison_until.store(0, Relaxed);
        for key in self.poison.keys().flatten().collect::<Vec<Plain<u64>>>() {
            // Only an absent key fails.
            _ = self.poison.remove(&key);
        }
    }

    pub fn set_face_roles(&mut self, faces: impl Iterator<Item = (ListedFace, FaceRoles)>) -> Result<()> {
        self.listed_faces.replace(faces).doing("write the faces that the policy lists")
    }

    pub fn set_exempt_prefixes(&mut self, prefixes: &[Name]) -> Result<()> {
        let prefixes = prefixes.iter().map(|prefix| (prefix.clone(), Listing::EXEMPT));
        self.exempt_prefixes.replace(prefixes).doing("write the exempt prefixes")
    }

    pub fn set_addresses(&mut self, addresses: HashSet<Ip>) -> Result<()> {
        self.addresses.replace(addresses.into_iter().map(|ip| (ip, 1))).doing("write this host's addresses")
    }

    /// Each with the index by which a program finds it.
    pub fn set_links(&mut self, links: &[(u32, Link)]) -> Result<()> {
        const ACTION: &str = "write the interfaces' settings";
        let before = self.links.get(&0, 0).doing(ACTION)?.0;
        let mut table = before;
        table.retain(|index| links.iter().any(|link| link.0 == index));
        if !links.iter().all(|&(index, link)| table.set(index, link)) {
            return Err(Error::Other { action: ACTION.into(), cause: "too many interfaces for one instance".into() });
        }
        if bytemuck::bytes_of(&table) == bytemuck::bytes_of(&before) {
            return Ok(());
        }
        self.links.set(0, Plain(table), 0).doing(ACTION)
    }

    pub fn link_state(&self, place: u32) -> LinkState {
        self.link_states.read(place as usize % LinkTable::SIZE)
    }

    fn write_link_state<F: Pod>(&mut self, place: u32, offset: usize, value: F) {
        self.link_states.write_field(place as usize % LinkTable::SIZE, offset, value);
    }

    pub fn clear_link_state(&mut self, place: u32) {
        self.write_link_state(place, 0, LinkState::zeroed());
    }

    pub fn stop_handover(&mut self, place: u32) {
        self.write_link_state(place, offset_of!(LinkState, is_handover_stopped), 1_u64);
    }

    pub fn resume_handover(&mut self, place: u32) {
        self.write_link_state(place, offset_of!(LinkState, handed_at), Time(0));
        self.write_link_state(place, offset_of!(LinkState, is_handover_stopped), 0_u64);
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

    /// Carries over what the programs and the interfaces have put in `old`.
    pub fn inherit(&mut self, old: &Self) -> Result<()> {
        self.faces.copy_from(&old.faces);
        self.expectations.copy_from(&old.expectations);
        self.set_addresses(old.addresses.keys().copied().collect())?;
        old.links.get(&0, 0).and_then(|table| self.links.set(0, table, 0)).doing("copy the interfaces' settings")
    }

    /// Each CPU's working memory of that number.
    pub fn scratch(&self, index: u32) -> Result<Vec<Scratch>> {
        Ok(self.scratch.get(&index, 0).doing("read the counters")?.iter().map(|scratch| scratch.0).collect())
    }

    /// Makes that working memory look as if a preempted program were using it, or free again.
    pub fn set_scratch_taken(&mut self, index: u32, is_taken: bool) -> Result<()> {
        const ACTION: &str = "write the programs' memory";
        let all = self.scratch(index)?.into_iter().map(|it| Plain(Scratch { is_taken: is_taken.into(), ..it }));
        let values = PerCpuValues::try_from(all.collect::<Vec<Plain<Scratch>>>()).doing(ACTION)?;
        self.scratch.set(index, values, 0).doing(ACTION)
    }

    /// Indexed by outcome.
    pub fn counters(&self) -> Result<[u64; COUNTERS]> {
        let mut totals = [0; COUNTERS];
        for index in 0..SCRATCHES {
            for scratch in self.scratch(index)? {
                totals.iter_mut().zip(scratch.counters).for_each(|(total, count)| *total += count);
            }
        }
        Ok(totals)
    }
}

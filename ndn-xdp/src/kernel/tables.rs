//! The maps that steer the programs, and those they report in.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use aya::{
    Ebpf,
    maps::{Array, MapData, PerCpuArray},
};
use ndn_xdp_common::{
    decide::{
        admission::Chance,
        arrival::Arrival,
        face::{Face, FaceSet},
        forgery::Sender,
    },
    hash::NameHash,
    layout::{COUNTERS, Config, Event, FaceRoles, Link, LinkTable, ListedFace, Listing, Live, Manifest, Scratch, Time},
    wire::envelope::Ip,
};

use super::{
    Doing, Error, HashMap, Inheritance, Plain, Result,
    memory::{Shared, Source, Volatile},
    mirror::{Mirror, Trie},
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
    arrivals: HashMap<u64, Arrival>,
    listed_faces: Mirror<ListedFace, FaceRoles, HashMap<ListedFace, FaceRoles>>,
    exempt_prefixes: Mirror<Name, Listing, Trie>,
    addresses: Mirror<Ip, u8, HashMap<Ip, u8>>,
    links: Array<MapData, Plain<LinkTable>>,
    faces: Volatile<Face>,
    manifest: Volatile<Manifest>,
    scratch: PerCpuArray<MapData, Plain<Scratch>>,
}

pub(super) fn open_faces(source: Source<'_>) -> Result<Volatile<Face>> {
    Volatile::open(source, "FACES", FaceSet::COUNT as usize * size_of::<FaceSet>() / size_of::<Face>())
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
            arrivals: take_map(object, "ARRIVALS")?,
            routes: Routes::open(object)?,
            listed_faces: Mirror::new(take_map(object, "LISTED_FACES")?),
            exempt_prefixes: Mirror::new(take_map(object, "EXEMPT_PREFIXES")?),
            addresses: Mirror::new(take_map(object, "ADDRESSES")?),
            links: take_map(object, ".data.links")?,
            faces: open_faces(Source::Object(object))?,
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

    pub fn arrival(&self, key: u64) -> Option<Arrival> {
        self.arrivals.get(&Plain(key), 0).ok().map(|note| note.0)
    }

    /// Who sent the Data of an event, unless a lookalike's note has replaced its own.
    pub fn sender(&self, event: &Event) -> Option<Sender> {
        let note = (event.at != Time(0)).then(|| self.arrival(event.key))??;
        (note.at == event.at).then_some(note.sender)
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

    pub fn set_link(&mut self, index: u32, link: Option<Link>) -> Result<()> {
        const ACTION: &str = "write an interface's settings";
        let mut table = self.links.get(&0, 0).doing(ACTION)?;
        if link.is_none() {
            table.0.remove(index);
        }
        if link.is_some_and(|link| !table.0.set(index, link)) {
            return Err(Error::Other { action: ACTION.into(), cause: "too many interfaces for one instance".into() });
        }
        self.links.set(0, table, 0).doing(ACTION)
    }

    pub fn faces(&self) -> impl Iterator<Item = Face> {
        (0..self.faces.len()).map(|place| self.faces.read(place)).filter(|face| face.key.ifindex != 0)
    }

    pub fn set_manifest(&mut self, manifest: Manifest) {
        self.manifest.write_field(0, 0, manifest);
    }

    pub fn adopt_faces(&mut self, inheritance: &Inheritance) {
        self.faces.copy_from(&inheritance.faces);
    }

    /// Carries over what the programs and the interfaces have put in `old`.
    pub fn inherit(&mut self, old: &Self) -> Result<()> {
        self.faces.copy_from(&old.faces);
        self.set_addresses(old.addresses.keys().copied().collect())?;
        old.links.get(&0, 0).and_then(|table| self.links.set(0, table, 0)).doing("copy the interfaces' settings")
    }

    /// Each CPU's working memory.
    pub fn scratch(&self) -> Result<Vec<Scratch>> {
        Ok(self.scratch.get(&0, 0).doing("read the counters")?.iter().map(|scratch| scratch.0).collect())
    }

    /// Indexed by outcome.
    pub fn counters(&self) -> Result<[u64; COUNTERS]> {
        let cpus = self.scratch()?;
        Ok(std::array::from_fn(|outcome| cpus.iter().map(|cpu| cpu.counters[outcome]).sum()))
    }
}

//! The maps that steer the programs, and those they report in.

use std::collections::HashSet;

use aya::{
    Ebpf,
    maps::{
        Array, MapData, PerCpuArray,
        lpm_trie::{Key, LpmTrie},
    },
};
use ndn_xdp_common::{
    decide::face::Face,
    hash::NameHash,
    layout::{COUNTERS, Config, Link, LinkTable, Live, MAX_NEVER_PREFIX, Scratch},
    wire::envelope::Ip,
};

use super::{
    Doing, Error, HashMap, Plain, Result,
    memory::{Faces, Shared},
    take_map,
};
use crate::name::Name;

pub struct Tables {
    config: Array<MapData, Plain<Config>>,
    live: Shared<Live>,
    white_list: Mirror<NameHash, HashMap<NameHash, u8>>,
    never: Mirror<Name, LpmTrie<MapData, [u8; MAX_NEVER_PREFIX], u8>>,
    addresses: Mirror<Ip, HashMap<Ip, u8>>,
    links: Array<MapData, Plain<LinkTable>>,
    faces: Faces,
    scratch: PerCpuArray<MapData, Plain<Scratch>>,
}

impl Tables {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            config: take_map(object, ".data.config")?,
            live: Shared::open(object, "LIVE", 1)?,
            white_list: Mirror::new(take_map(object, "WHITE_LIST")?),
            never: Mirror::new(take_map(object, "NEVER")?),
            addresses: Mirror::new(take_map(object, "ADDRESSES")?),
            links: take_map(object, ".data.links")?,
            faces: Faces::open(object)?,
            scratch: take_map(object, "SCRATCH")?,
        })
    }

    pub fn live(&self) -> &Live {
        &self.live[0]
    }

    pub fn set_config(&mut self, config: &Config) -> Result<()> {
        self.config.set(0, Plain(*config), 0).doing("write the configuration")
    }

    pub fn set_white_list(&mut self, names: HashSet<NameHash>) -> Result<()> {
        self.white_list.replace(names).doing("write the white-list")
    }

    pub fn set_never(&mut self, prefixes: &[Name]) -> Result<()> {
        self.never.replace(prefixes.iter().cloned().collect()).doing("write the `never` prefixes")
    }

    pub fn set_addresses(&mut self, addresses: HashSet<Ip>) -> Result<()> {
        self.addresses.replace(addresses).doing("write this host's addresses")
    }

    pub fn set_link(&mut self, index: u32, link: Link) -> Result<()> {
        const ACTION: &str = "write an interface's settings";
        let mut table = self.links.get(&0, 0).doing(ACTION)?;
        if !table.0.set(index, link) {
            return Err(Error::Other { action: ACTION.into(), cause: "too many interfaces for one instance".into() });
        }
        self.links.set(0, table, 0).doing(ACTION)
    }

    pub fn faces(&self) -> impl Iterator<Item = Face> {
        self.faces.iter()
    }

    /// Carries over what the programs and the interfaces have put in `old`.
    pub fn inherit(&mut self, old: &Self) -> Result<()> {
        self.faces.copy_from(&old.faces);
        self.set_addresses(old.addresses.keys.clone())?;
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

type MapResult = std::result::Result<(), aya::maps::MapError>;

trait KeySet<K> {
    fn add(&mut self, key: &K) -> MapResult;
    fn delete(&mut self, key: &K) -> MapResult;
}

impl<K: bytemuck::Pod> KeySet<K> for HashMap<K, u8> {
    fn add(&mut self, key: &K) -> MapResult {
        self.insert(Plain(*key), Plain(1), 0)
    }

    fn delete(&mut self, key: &K) -> MapResult {
        self.remove(&Plain(*key))
    }
}

fn trie_key(prefix: &Name) -> Key<[u8; MAX_NEVER_PREFIX]> {
    let bytes = prefix.as_bytes();
    Key::new(8 * bytes.len() as u32, std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
}

impl KeySet<Name> for LpmTrie<MapData, [u8; MAX_NEVER_PREFIX], u8> {
    fn add(&mut self, prefix: &Name) -> MapResult {
        self.insert(&trie_key(prefix), 1, 0)
    }

    fn delete(&mut self, prefix: &Name) -> MapResult {
        self.remove(&trie_key(prefix))
    }
}

/// A set in the kernel, and a copy by which only differences are written.
struct Mirror<K, M> {
    map: M,
    keys: HashSet<K>,
}

impl<K: Clone + Eq + std::hash::Hash, M: KeySet<K>> Mirror<K, M> {
    fn new(map: M) -> Self {
        Self { map, keys: HashSet::new() }
    }

    /// Adds before it deletes, so that nothing in both sets is ever absent.
    fn replace(&mut self, wanted: HashSet<K>) -> MapResult {
        for key in &wanted - &self.keys {
            self.map.add(&key)?;
            self.keys.insert(key);
        }
        for key in &self.keys - &wanted {
            self.map.delete(&key)?;
            self.keys.remove(&key);
        }
        Ok(())
    }
}

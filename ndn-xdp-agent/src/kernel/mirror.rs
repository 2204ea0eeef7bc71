//! A map in the kernel, and a copy by which only differences are written.

use std::{collections::HashMap as StdHashMap, hash::Hash};

use aya::maps::{
    MapData, MapError,
    lpm_trie::{Key, LpmTrie},
};
use bytemuck::Pod;
use ndn_xdp_common::config::{Listing, MAX_NEVER_PREFIX};
use ndn_xdp_core::name::Name;

use super::{HashMap, Plain};

pub type Trie = LpmTrie<MapData, [u8; MAX_NEVER_PREFIX], Plain<Listing>>;

pub trait Writable<K, V> {
    fn set(&mut self, key: &K, value: V) -> Result<(), MapError>;
    fn delete(&mut self, key: &K) -> Result<(), MapError>;
}

impl<K: Pod, V: Pod> Writable<K, V> for HashMap<K, V> {
    fn set(&mut self, key: &K, value: V) -> Result<(), MapError> {
        self.insert(Plain(*key), Plain(value), 0)
    }

    fn delete(&mut self, key: &K) -> Result<(), MapError> {
        self.remove(&Plain(*key))
    }
}

fn trie_key(prefix: &Name) -> Key<[u8; MAX_NEVER_PREFIX]> {
    let bytes = prefix.as_bytes();
    Key::new(8 * bytes.len() as u32, std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0)))
}

impl Writable<Name, Listing> for Trie {
    fn set(&mut self, prefix: &Name, listing: Listing) -> Result<(), MapError> {
        self.insert(&trie_key(prefix), Plain(listing), 0)
    }

    fn delete(&mut self, prefix: &Name) -> Result<(), MapError> {
        self.remove(&trie_key(prefix))
    }
}

pub struct Mirror<K, V, M> {
    map: M,
    copy: StdHashMap<K, V>,
}

impl<K: Clone + Eq + Hash, V: Copy + Eq, M: Writable<K, V>> Mirror<K, V, M> {
    pub fn new(map: M) -> Self {
        Self { map, copy: StdHashMap::new() }
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.copy.keys()
    }

    /// Adds before it deletes, so that no key that stays is ever absent.
    pub fn replace(&mut self, wanted: impl Iterator<Item = (K, V)>) -> Result<(), MapError> {
        let wanted: StdHashMap<K, V> = wanted.collect();
        for (key, &value) in &wanted {
            if self.copy.get(key) != Some(&value) {
                self.map.set(key, value)?;
                self.copy.insert(key.clone(), value);
            }
        }
        let unwanted: Vec<K> = self.keys().filter(|key| !wanted.contains_key(key)).cloned().collect();
        for key in unwanted {
            self.map.delete(&key)?;
            self.copy.remove(&key);
        }
        Ok(())
    }
}

//! Every map of a loaded object, by name: to pin them, and to hand them on to the programs that replace ours.

use std::{
    collections::BTreeMap,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::Arc,
};

use aya::{
    Ebpf,
    maps::{Map, MapData},
};
use nix::{errno::Errno, libc};

use super::{Doing, Pins, Result};

#[derive(Clone)]
pub struct Maps(Arc<BTreeMap<String, MapData>>);

fn descriptor(map: Option<&Map>) -> io::Result<BorrowedFd<'_>> {
    match map {
        Some(
            Map::Array(map)
            | Map::HashMap(map)
            | Map::LpmTrie(map)
            | Map::LruHashMap(map)
            | Map::PerCpuArray(map)
            | Map::RingBuf(map),
        ) => Ok(map.fd().as_fd()),
        _ => Err(io::ErrorKind::Unsupported.into()),
    }
}

impl Maps {
    /// Call before any map is taken out of the object.
    pub(super) fn of(object: &Ebpf) -> Result<Self> {
        const ACTION: &str = "keep the maps";
        let mut maps = BTreeMap::new();
        for (name, map) in object.maps() {
            let copy = descriptor(Some(map)).and_then(|it| it.try_clone_to_owned()).doing(ACTION)?;
            maps.insert(name.into(), MapData::from_fd(copy).doing(ACTION)?);
        }
        Ok(Self(Arc::new(maps)))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Makes the programs of `object`, which must not be loaded yet, use our map in place of their own.
    ///
    /// Their instructions name a map by its descriptor's number. aya can share one only through a pin, and we may have none.
    pub(super) fn lend(&self, name: &str, object: &Ebpf) -> Result<()> {
        let replace = || {
            let ours = self.0[name].fd().as_fd().as_raw_fd();
            let theirs = descriptor(object.map(name))?.as_raw_fd();
            // SAFETY: both descriptors are open. The second stays open, with its owner, and stays a map of that type.
            io::Result::Ok(Errno::result(unsafe { libc::dup3(ours, theirs, libc::O_CLOEXEC) })?)
        };
        replace().map(drop).doing(&format!("share the map {name}"))
    }

    /// Pins them as the next ones, or leaves nothing.
    pub fn pin(&self, pins: &Pins) -> Result<()> {
        let pin_all = |folder: std::path::PathBuf| {
            self.0.iter().try_for_each(|(name, map)| map.pin(folder.join(name.replace('.', "+")))).doing("pin the maps")
        };
        pins.begin_next().and_then(pin_all).inspect_err(|_| pins.abandon_next())
    }
}

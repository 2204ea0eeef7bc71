//! Array maps that the agent maps into its own memory.

use std::{io, marker::PhantomData, ops::Deref, os::fd::AsFd, path::Path, sync::Arc};

use aya::{
    Ebpf,
    maps::{Map, MapData},
};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};
use ndn_xdp_common::{
    config::Live,
    cs::record::{REGION, REGION_WITH_SLACK, Slot},
};

use super::{Doing, Result};

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Object(&'a Ebpf),
    /// A folder of pins.
    Pinned(&'a Path),
    /// Zeros, in place of a map.
    #[cfg(test)]
    Memory,
}

fn map(source: Source<'_>, name: &str, len: usize) -> Result<MmapRaw> {
    let action = format!("map {name} into memory");
    let into_memory = |array: &MapData| MmapOptions::new().len(len).map_raw(&array.fd().as_fd()).doing(&action);
    match source {
        #[cfg(test)]
        Source::Memory => MmapOptions::new().len(len).map_anon().map(MmapRaw::from).doing(&action),
        Source::Pinned(folder) => into_memory(&MapData::from_pin(folder.join(name)).doing(&action)?),
        Source::Object(object) => match object.map(name) {
            Some(Map::Array(array)) => into_memory(array),
            _ => Err(io::Error::from(io::ErrorKind::NotFound)).doing(&action),
        },
    }
}

/// Types made of atomics alone, which both sides may write.
pub trait Atomics {}
impl Atomics for Slot {}
impl Atomics for Live {}

pub struct Shared<T>(MmapRaw, PhantomData<T>);

impl<T: Atomics> Shared<T> {
    pub fn open(source: Source<'_>, name: &str, count: usize) -> Result<Self> {
        Ok(Self(map(source, name, count * size_of::<T>())?, PhantomData))
    }
}

impl<T: Atomics> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping starts on a page and lives as long as `self`, and any bytes are atomics.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<T>()) }
    }
}

/// An array that the programs write too, so a copy of an element may be a little out of date.
/// A clone is the same array.
#[derive(Clone)]
pub struct Volatile<T>(Arc<MmapRaw>, PhantomData<T>);

impl<T: Pod> Volatile<T> {
    pub fn open(source: Source<'_>, name: &str, count: usize) -> Result<Self> {
        Ok(Self(Arc::new(map(source, name, count * size_of::<T>())?), PhantomData))
    }

    pub fn len(&self) -> usize {
        self.0.len() / size_of::<T>()
    }

    fn field<F>(&self, index: usize, offset: usize) -> *mut F {
        assert!(
            index < self.len() && offset + size_of::<F>() <= size_of::<T>() && offset.is_multiple_of(align_of::<F>())
        );
        self.0.as_mut_ptr().wrapping_add(index * size_of::<T>() + offset).cast()
    }

    pub fn read(&self, index: usize) -> T {
        self.read_field(index, 0)
    }

    pub fn read_field<F: Pod>(&self, index: usize, offset: usize) -> F {
        // SAFETY: `field` checks bounds and alignment within a mapping that starts on a page, and any bytes are an `F`.
        unsafe { self.field::<F>(index, offset).read_volatile() }
    }

    pub fn write_field<F: Pod>(&mut self, index: usize, offset: usize, value: F) {
        // SAFETY: as in `read_field`.
        unsafe { self.field::<F>(index, offset).write_volatile(value) }
    }

    /// Does nothing if the lengths differ.
    pub fn copy_from(&mut self, other: &Self) {
        if self.len() == other.len() {
            // SAFETY: both mappings are of this length.
            unsafe { self.0.as_mut_ptr().copy_from(other.0.as_ptr(), self.0.len()) }
        }
    }
}

/// The records. The programs only read them.
///
/// Regions past the kernel's are in our own memory. Their entries are not served, but they are not lost either while a
/// larger map is being made.
pub struct Regions {
    in_kernel: MmapRaw,
    overflow: Option<MmapRaw>,
}

impl Regions {
    pub fn open(source: Source<'_>, count: usize, overflow: usize) -> Result<Self> {
        // Only the pages that are written take memory.
        let reserve = || MmapOptions::new().len(overflow * REGION_WITH_SLACK).no_reserve_swap().map_anon();
        Ok(Self {
            in_kernel: map(source, "ARENA", count * REGION_WITH_SLACK)?,
            overflow: (overflow > 0).then(reserve).transpose().doing("reserve room for the store")?.map(MmapRaw::from),
        })
    }

    /// The start of `len` bytes at an offset in the arena, which lie within one of the mappings.
    fn locate(&self, place: usize, len: usize) -> *mut u8 {
        let at = place / REGION * REGION_WITH_SLACK + place % REGION;
        let (mapping, at) = match (&self.overflow, at.checked_sub(self.in_kernel.len())) {
            (Some(overflow), Some(beyond)) => (overflow, beyond),
            _ => (&self.in_kernel, at),
        };
        assert!(at + len <= mapping.len());
        mapping.as_mut_ptr().wrapping_add(at)
    }

    pub fn read(&self, place: usize, len: usize) -> &[u8] {
        // SAFETY: the mappings live as long as `self`, and only `&mut self` writes them.
        unsafe { std::slice::from_raw_parts(self.locate(place, len), len) }
    }

    pub fn write(&mut self, place: usize, len: usize) -> &mut [u8] {
        // SAFETY: as in `read`. A program that reads meanwhile discards what it got.
        unsafe { std::slice::from_raw_parts_mut(self.locate(place, len), len) }
    }
}

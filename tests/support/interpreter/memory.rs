//! The interpreter's memory: blocks of bytes, among them copies of the elements of the kernel's maps.
#![allow(unsafe_code, reason = "the bpf system call")]

use std::{
    collections::HashMap,
    os::fd::{AsFd, AsRawFd},
};

use aya::maps::{MapInfo, MapType};
use nix::libc;

/// An address is a block's number, from 1, and below that an offset.
const OFFSET_BITS: u32 = 21;

pub struct Memory {
    blocks: Vec<Vec<u8>>,
    maps: Vec<MapInfo>,
    elements: HashMap<(usize, Vec<u8>), u64>,
    cpu: usize,
}

impl Memory {
    pub fn new(maps: Vec<MapInfo>, cpu: usize) -> Self {
        Self { blocks: Vec::new(), maps, elements: HashMap::new(), cpu }
    }

    pub fn add(&mut self, bytes: Vec<u8>) -> u64 {
        self.blocks.push(bytes);
        (self.blocks.len() as u64) << OFFSET_BITS
    }

    pub fn bytes(&mut self, address: u64, len: u64) -> &mut [u8] {
        &mut self.blocks[(address >> OFFSET_BITS) as usize - 1][address as usize % (1 << OFFSET_BITS)..][..len as usize]
    }

    pub fn load(&mut self, address: u64, len: u64) -> u64 {
        self.bytes(address, len).iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
    }

    pub fn store(&mut self, address: u64, len: u64, word: u64) {
        self.bytes(address, len).copy_from_slice(&word.to_le_bytes()[..len as usize]);
    }

    pub fn copy(&mut self, to: u64, from: u64, len: u64) {
        let bytes = self.bytes(from, len).to_vec();
        self.bytes(to, len).copy_from_slice(&bytes);
    }

    /// The address of the element whose key is at `key`, or zero.
    pub fn look_up(&mut self, map: usize, key: u64) -> u64 {
        let key = self.bytes(key, self.maps[map].key_size().into()).to_vec();
        self.element(map, key)
    }

    /// It is read from the kernel when it is first used, and never written back.
    pub fn element(&mut self, map: usize, key: Vec<u8>) -> u64 {
        const MAP_LOOKUP_ELEM: libc::c_long = 1;
        if let Some(&address) = self.elements.get(&(map, key.clone())) {
            return address;
        }
        let info = &self.maps[map];
        let fd = info.fd().unwrap();
        let size = (info.value_size() as usize).next_multiple_of(8);
        let is_per_cpu = info.map_type().unwrap() == MapType::PerCpuArray;
        let mut values = vec![0_u8; size * if is_per_cpu { aya::util::nr_cpus().unwrap() } else { 1 }];
        let key_at = key.as_ptr().expose_provenance();
        let values_at = values.as_mut_ptr().expose_provenance();
        let attributes = [fd.as_fd().as_raw_fd() as u64, key_at as u64, values_at as u64, 0];
        // SAFETY: the command reads a key, and writes a value for each CPU at most.
        if unsafe { libc::syscall(libc::SYS_bpf, MAP_LOOKUP_ELEM, attributes.as_ptr(), size_of_val(&attributes)) } != 0
        {
            return 0;
        }
        let address = self.add(values[if is_per_cpu { self.cpu * size } else { 0 }..][..size].to_vec());
        self.elements.insert((map, key), address);
        address
    }
}

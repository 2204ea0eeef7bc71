//! Ways into the programs' memory and the store that only a test needs.

use anyhow::{Context, Result};
use aya::maps::{Array, Map, MapData, MapInfo, PerCpuArray, PerCpuValues};
use bytemuck::Zeroable;
use ndn_xdp_common::{Reason, cs::index::IndexSet, per_cpu::PerCpu};
use ndn_xdp_core::{name::Name, store::Storage};
use ndn_xdp_lab::{Harness, Program};

type Memory = [u8; size_of::<PerCpu>()];

pub struct Scratches {
    map: PerCpuArray<MapData, Memory>,
    cpu: usize,
}

fn map_named(harness: &mut Harness, name: &str) -> Result<MapData> {
    let ids = harness.engine.programs.loaded(Program::Xdp)?.info()?.map_ids()?.unwrap_or_default();
    let id = ids.into_iter().find(|&id| MapInfo::from_id(id).is_ok_and(|map| map.name() == name.as_bytes()));
    Ok(MapData::from_id(id.with_context(|| format!("no map {name}"))?)?)
}

impl Scratches {
    pub fn of(harness: &mut Harness) -> Result<Self> {
        let map = Map::PerCpuArray(map_named(harness, "SCRATCH")?).try_into()?;
        Ok(Self { map, cpu: harness.cpu })
    }

    /// What the programs last parsed, and their counters.
    pub fn first(&self) -> Result<PerCpu> {
        Ok(bytemuck::pod_read_unaligned(&self.map.get(&0, 0)?[self.cpu]))
    }

    /// Makes working memory look as it does while a program that is using it has been preempted.
    pub fn set_taken(&mut self, index: u32, is_taken: bool) -> Result<()> {
        let mut all: Vec<Memory> = self.map.get(&index, 0)?.to_vec();
        all[self.cpu][std::mem::offset_of!(PerCpu, is_taken)] = is_taken.into();
        Ok(self.map.set(index, PerCpuValues::try_from(all)?, 0)?)
    }

    /// Runs a program, and also gives what it counted.
    pub fn observe(
        &self,
        harness: &mut Harness,
        program: Program,
        frame: &[u8],
    ) -> Result<(i32, Vec<u8>, Vec<Reason>)> {
        let before = self.first()?.counters;
        let (verdict, out) = harness.run(program, frame)?;
        let after = self.first()?.counters;
        let counted = Reason::ALL.iter().copied().filter(|&reason| before[reason as usize] != after[reason as usize]);
        Ok((verdict, out, counted.collect()))
    }
}

pub trait Inspect {
    fn scratch(&mut self) -> Result<PerCpu>;
    fn observe(&mut self, program: Program, frame: &[u8]) -> Result<(i32, Vec<u8>, Vec<Reason>)>;
    fn set_scratch_taken(&mut self, index: u32, is_taken: bool) -> Result<()>;
    /// The stored names, as URIs.
    fn stored(&self) -> Vec<String>;
    /// How many instructions the verifier went through, of the million that it allows.
    fn verified_instructions(&mut self, program: Program) -> Option<u32>;
    /// Makes the index give `stored`'s slot for `other`, as a hash collision would.
    fn collide(&mut self, stored: &[u8], other: &[u8]) -> Result<()>;
}

impl Inspect for Harness {
    fn scratch(&mut self) -> Result<PerCpu> {
        Scratches::of(self)?.first()
    }

    fn observe(&mut self, program: Program, frame: &[u8]) -> Result<(i32, Vec<u8>, Vec<Reason>)> {
        Scratches::of(self)?.observe(self, program, frame)
    }

    fn set_scratch_taken(&mut self, index: u32, is_taken: bool) -> Result<()> {
        Scratches::of(self)?.set_taken(index, is_taken)
    }

    fn stored(&self) -> Vec<String> {
        let store = &self.engine.cache.store;
        let mut names: Vec<&[u8]> = store.iter().map(|(_, slot)| store.storage.name(slot)).collect();
        names.sort_unstable();
        names.into_iter().map(|name| Name::from_components(name).to_string()).collect()
    }

    fn verified_instructions(&mut self, program: Program) -> Option<u32> {
        self.engine.programs.loaded(program).ok()?.info().ok()?.verified_instruction_count()
    }

    fn collide(&mut self, stored: &[u8], other: &[u8]) -> Result<()> {
        let slot = self.engine.cache.store.slot(self.hash(stored)).context("not stored")?;
        let other = self.set_hash(other);
        let layout = self.engine.cache.store.storage.index_layout();
        let mut set = IndexSet::zeroed().0;
        set[0] = layout.word(other, slot.0, 0);
        let mut index: Array<_, [u64; 8]> = Map::Array(map_named(self, "INDEX")?).try_into()?;
        Ok(index.set(layout.set_of(other), set, 0)?)
    }
}

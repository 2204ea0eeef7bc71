//! The loaded programs and the agent's engine, fed one frame at a time by `BPF_PROG_TEST_RUN`.

use std::time::Duration;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use ndn_xdp_common::{
    Outcome,
    hash::NameHash,
    layout::Scratch,
    link::Link,
    wire::{MAX_FRAME, envelope::Mac},
};
use nix::sched::sched_getcpu;

use super::{Netns, Program, packets, process};
use crate::{agent::Engine, kernel::Mode, name};

const LOOPBACK: u32 = 1;

pub struct Rig {
    pub(crate) engine: Engine,
    cpu: usize,
}

impl Rig {
    /// Gives `work` a rig on one CPU. Frames that TC sends go to the loopback of a new namespace.
    pub fn with<T: Send>(policy: &str, mac: Mac, work: impl FnOnce(&mut Self) -> Result<T> + Send) -> Result<T> {
        Netns::new()?.enter(|| {
            let cpu = sched_getcpu()?;
            process::pin_to(cpu)?;
            let mut engine = Engine::new(policy.parse()?, false, Mode::Auto, None)?;
            let link = Link {
                macs: [mac; Link::MACS],
                ifindex: LOOPBACK,
                segment: LOOPBACK,
                mtu: 1500,
                least_mtu: 1500,
                xdp_tx: 1,
                serves: 1,
                ..Link::zeroed()
            };
            engine.tables.set_links(&[(LOOPBACK, link)])?;
            work(&mut Self { engine, cpu })
        })
    }

    /// Gives the verdict and the frame afterwards.
    pub fn run(&mut self, program: Program, frame: &[u8]) -> Result<(i32, Vec<u8>)> {
        let mut out = vec![0; 2 * MAX_FRAME];
        let (verdict, _) = self.engine.programs.test_run(program, frame, &mut out, 1)?;
        self.engine.drain();
        Ok((verdict, out))
    }

    /// Has the forwarder at `router` answer an Interest from `neighbour` to `to` in a full frame, so that the face is
    /// served. Nothing is stored.
    pub fn introduce(&mut self, neighbour: Mac, to: Mac, router: Mac) -> Result<()> {
        let (name, back) = (packets::name("/localhop/hello"), if to.is_group() { to } else { neighbour });
        self.run(Program::Xdp, &packets::ethernet(neighbour, to, &packets::interest(&name)))?;
        self.run(Program::Learn, &packets::ethernet(router, back, &packets::sized_data(&name, 1500))).map(drop)
    }

    /// Gives the verdict and the mean time of `repeat` runs.
    pub(crate) fn time(&mut self, program: Program, frame: &[u8], repeat: u32) -> Result<(i32, Duration)> {
        Ok(self.engine.programs.test_run(program, frame, &mut vec![0; 2048], repeat)?)
    }

    /// Lets the agent do what is due.
    pub fn tick(&mut self) -> Result<()> {
        Ok(self.engine.tick()?)
    }

    /// The programs' working memory: what they last parsed, and their counters.
    pub fn scratch(&self) -> Result<Scratch> {
        self.engine.tables.scratch(0)?.get(self.cpu).copied().context("no such CPU")
    }

    /// Makes working memory look as it does while a program that is using it has been preempted.
    pub fn set_scratch_taken(&mut self, index: u32, is_taken: bool) -> Result<()> {
        Ok(self.engine.tables.set_scratch_taken(index, is_taken)?)
    }

    /// Runs a program, and also gives what it counted.
    pub fn observe(&mut self, program: Program, frame: &[u8]) -> Result<(i32, Vec<u8>, Vec<Outcome>)> {
        let before = self.scratch()?.counters;
        let (verdict, out) = self.run(program, frame)?;
        let after = self.scratch()?.counters;
        let counted =
            Outcome::ALL.iter().copied().filter(|&outcome| before[outcome as usize] != after[outcome as usize]);
        Ok((verdict, out, counted.collect()))
    }

    pub fn hash(&self, name: &[u8]) -> NameHash {
        name::hash(&self.engine.cache.secret, name)
    }

    /// The stored names, as URIs.
    pub fn stored(&self) -> Vec<String> {
        self.engine.list(&name::Name::default()).entries.into_iter().map(|entry| entry.name).collect()
    }

    pub fn verified_instructions(&mut self, program: Program) -> Option<u32> {
        self.engine.programs.verified_instructions(program)
    }

    /// Makes the index give `stored`'s slot for `other`, as a hash collision would.
    pub fn collide(&mut self, stored: &[u8], other: &[u8]) -> Result<()> {
        let (stored, other) = (self.hash(stored), self.hash(other));
        let store = &mut self.engine.cache.store;
        let packet = store.shelf.packet(store.slot(stored).context("not stored")?);
        let (wire, name, fresh_until) = (packet.wire.to_vec(), packet.name, packet.fresh_until);
        let copy = crate::kernel::Packet { wire: &wire, name, fresh_until, is_withheld: false };
        store.insert(other, &copy, crate::kernel::now()).map(drop).context("no room")
    }
}

//! The loaded programs and the agent's engine, fed one frame at a time by `BPF_PROG_TEST_RUN`.

use std::time::Duration;

use anyhow::Result;
use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use bytemuck::Zeroable;
use ndn_xdp_agent::{Engine, kernel::Mode};
use ndn_xdp_common::{
    hash::NameHash,
    iface::IfaceConfig,
    set_hash::SetHash,
    wire::{MAX_FRAME, envelope::Mac},
};
use ndn_xdp_core::name;
use nix::sched::sched_getcpu;

use crate::{Netns, Program, packets, process};

const LOOPBACK: u32 = 1;

pub struct Harness {
    pub engine: Engine,
    /// The one that the programs run on.
    pub cpu: usize,
}

impl Harness {
    /// Gives `work` a harness with the programs of `object`, on one CPU. Frames that TC sends go to the loopback of a new namespace.
    pub fn with<T: Send>(
        object: &'static [u8],
        policy: &str,
        mac: Mac,
        work: impl FnOnce(&mut Self) -> Result<T> + Send,
    ) -> Result<T> {
        Netns::new()?.enter(|| {
            let cpu = sched_getcpu()?;
            process::pin_to(cpu)?;
            let mut engine = Engine::new(object, policy.parse()?, false, Mode::Auto, None)?;
            engine.tables.set_ifaces(&[(LOOPBACK, Self::iface(mac))])?;
            work(&mut Self { engine, cpu })
        })
    }

    /// The interface that its frames are on.
    pub fn iface(mac: Mac) -> IfaceConfig {
        IfaceConfig {
            macs: [mac; IfaceConfig::MACS],
            ifindex: LOOPBACK,
            segment: LOOPBACK,
            mtu: 1500,
            least_mtu: 1500,
            xdp_tx: 1,
            serves: 1,
            ..IfaceConfig::zeroed()
        }
    }

    /// Gives the verdict and the frame afterwards.
    pub fn run(&mut self, program: Program, frame: &[u8]) -> Result<(i32, Vec<u8>)> {
        let (verdict, out, _) = test_run(self.engine.programs.loaded(program)?, frame, 1)?;
        self.engine.drain();
        Ok((verdict, out))
    }

    /// Runs a program on one frame many times in one system call. It must leave the frame as it is.
    pub fn repeat(&mut self, program: Program, frame: &[u8], count: u32) -> Result<()> {
        test_run(self.engine.programs.loaded(program)?, frame, count).map(drop)
    }

    /// Has the forwarder at `router` answer an Interest from `neighbour` to `to` in a full frame, so that the face is
    /// served. Nothing is stored.
    pub fn introduce(&mut self, neighbour: Mac, to: Mac, router: Mac) -> Result<()> {
        let name = packets::name("/localhop/hello");
        let back = if to.is_group() { to } else { neighbour };
        self.run(Program::Xdp, &packets::ethernet(neighbour, to, &packets::interest(&name)))?;
        self.run(Program::Learn, &packets::ethernet(router, back, &packets::sized_data(&name, 1500))).map(drop)
    }

    /// Lets the agent do what is due.
    pub fn tick(&mut self) -> Result<()> {
        Ok(self.engine.tick()?)
    }

    pub fn set_hash(&self, name: &[u8]) -> SetHash {
        self.engine.cache.store.storage.set_hasher().components(name)
    }

    pub fn hash(&self, name: &[u8]) -> NameHash {
        name::hash(&self.engine.cache.secret, name)
    }
}

/// Runs a program on a frame, as if from the loopback interface of this thread's namespace. Gives the verdict, the
/// frame afterwards and the mean time of a run. Repeated runs see the frame as the last one left it.
pub(crate) fn test_run(
    program: &aya::programs::Program,
    frame: &[u8],
    repeat: u32,
) -> Result<(i32, Vec<u8>, Duration)> {
    let mut out = vec![0; 2 * MAX_FRAME];
    let options = TestRunOptions { data_in: Some(frame), data_out: Some(&mut out), repeat, ..TestRunOptions::new() };
    let run = match program {
        aya::programs::Program::Xdp(program) => program.test_run(options)?,
        program => <&SchedClassifier>::try_from(program)?.test_run(options)?,
    };
    out.truncate(run.data_size_out as usize);
    Ok((run.return_value as i32, out, run.duration))
}

//! The benchmark's own programs. Their source is in `ndn-xdp-ebpf/baselines`.

#[path = "../../ndn-xdp-ebpf/baselines/script.rs"]
mod script;

use std::time::Duration;

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{Array, DevMap, Map, ProgramArray},
    programs::{Program, ProgramFd, SchedClassifier, TestRun, TestRunOptions, Xdp, XdpMode},
};
use ndn_xdp_common::wire::{Bytes, Frame};

use self::script::Script;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../baselines.o");

// SAFETY: it has only numbers, and no padding.
#[allow(unsafe_code, reason = "aya's trait")]
unsafe impl aya::Pod for Script {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Xdp,
    Tc,
}

/// Frames that are alike but for the last four bytes of their name, which hold one of `count` numbers from `first`.
#[derive(Clone)]
pub struct Frames {
    pub sample: Vec<u8>,
    number_at: usize,
    first: usize,
    count: usize,
}

impl Frames {
    pub fn like(mut sample: Vec<u8>, first: usize, count: usize) -> Result<Self> {
        let Frame { envelope, packet, .. } =
            Frame::parse(&sample).ok().context("a frame of the benchmark is not NDN")?;
        if envelope.flow.transport.is_udp() {
            // Zero stands for no checksum, which holds for any name.
            sample[envelope.payload.at - 2..envelope.payload.at].fill(0);
        }
        Ok(Self { sample, number_at: packet.name.end() - 4, first, count })
    }

    /// The same frames, in runs of `size` numbers.
    pub fn batches(&self, size: usize) -> impl Iterator<Item = Self> {
        (self.first..self.first + self.count).step_by(size).map(move |first| Self {
            first,
            count: size,
            ..self.clone()
        })
    }

    fn script(&self) -> Script {
        let last_word_at = self.sample.len().min(Script::HEAD) - 8;
        Script {
            last_word: self.sample.word(last_word_at),
            last_word_at: last_word_at as u64,
            head: std::array::from_fn(|index| self.sample.word(8 * index)),
            len: self.sample.len() as u32,
            number_at: self.number_at as u32,
            first: self.first as u32,
            count: self.count as u32,
            reply_len: 0,
            limit: 0,
        }
    }
}

pub struct Baselines(Ebpf);

impl Baselines {
    pub fn load() -> Result<Self> {
        let mut object = Ebpf::load(OBJECT)?;
        for (_, program) in object.programs_mut() {
            match program {
                Program::Xdp(program) => program.load()?,
                program => <&mut SchedClassifier>::try_from(program)?.load()?,
            }
        }
        Ok(Self(object))
    }

    fn program(&self, name: &str) -> Result<&Program> {
        self.0.program(name).context("a baseline is missing")
    }

    fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(name).context("a baseline is missing")?.try_into()?)
    }

    fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.0.map_mut(name).context("a map is missing")
    }

    /// It only returns.
    pub fn bare(&self, hook: Hook) -> Result<ProgramFd> {
        Ok(self.program(if hook == Hook::Xdp { "bench_bare" } else { "bench_bare_tc" })?.fd()?.try_clone()?)
    }

    pub fn reflector(&self) -> Result<ProgramFd> {
        Ok(self.program("bench_reflect")?.fd()?.try_clone()?)
    }

    /// The time that a program takes which only returns.
    pub fn time_of_bare(&self, repeat: u32) -> Result<Duration> {
        Ok(crate::harness::test_run(self.program("bench_bare")?, &[0; 64], repeat)?.2)
    }

    /// These attach to an interface of this thread's namespace, for as long as this lives.
    pub fn reflect_on(&mut self, interface: &str) -> Result<()> {
        Ok(self.xdp("bench_reflect")?.attach(interface, XdpMode::Driver).map(drop)?)
    }

    pub fn drop_on(&mut self, interface: &str) -> Result<()> {
        Ok(self.xdp("bench_drop")?.attach(interface, XdpMode::Driver).map(drop)?)
    }

    pub fn ask_on(&mut self, interface: &str) -> Result<()> {
        Ok(self.xdp("bench_ask")?.attach(interface, XdpMode::Driver).map(drop)?)
    }

    /// Each frame that arrives by `interface` leaves by both `outlets`.
    pub fn flood_on(&mut self, interface: &str, outlets: [&str; 2]) -> Result<()> {
        for (place, outlet) in (0..).zip(outlets) {
            DevMap::try_from(self.map("OUTLETS")?)?.set(place, nix::net::if_::if_nametoindex(outlet)?, None, 0)?;
        }
        Ok(self.xdp("bench_flood")?.attach(interface, XdpMode::Driver).map(drop)?)
    }

    /// A repeated test run waits for an RCU grace period, unless its program is attached somewhere. Call this in a
    /// namespace whose loopback carries nothing.
    pub fn park_on_loopback(&mut self) -> Result<()> {
        Ok(self.xdp("bench_feed")?.attach("lo", XdpMode::Skb).map(drop)?)
    }

    fn set_script(&mut self, script: Script) -> Result<()> {
        Ok(Array::try_from(self.map("SCRIPT")?)?.set(0, script, 0)?)
    }

    /// How many frames have been made so far.
    pub fn made(&mut self) -> Result<u64> {
        Ok(Array::<_, u64>::try_from(self.map("MADE")?)?.get(&0, 0)?)
    }

    /// Has the next `count` replies of at least `reply_len` bytes turned into those Interests.
    pub fn ask(&mut self, interests: &Frames, reply_len: usize, count: u64) -> Result<()> {
        let limit = (self.made()? + count).try_into().context("the benchmark's consumer has sent too much")?;
        self.set_script(Script { reply_len: reply_len as u32, limit, ..interests.script() })
    }

    /// These two prepare [`Self::run`].
    pub fn set_frames(&mut self, frames: &Frames) -> Result<()> {
        self.set_script(frames.script())
    }

    pub fn feed(&mut self, hook: Hook, program: &ProgramFd) -> Result<()> {
        let next = self.map(if hook == Hook::Xdp { "NEXT_XDP" } else { "NEXT_TC" })?;
        Ok(ProgramArray::try_from(next)?.set(0, program, 0)?)
    }

    /// Runs the program that is fed on `repeat` frames, as if they were on that interface of this thread's namespace.
    /// Gives the last frame afterwards, and the mean time, which includes making a frame.
    pub fn run(&self, hook: Hook, ifindex: u32, frames: &Frames, repeat: u32) -> Result<(Vec<u8>, Duration)> {
        let context = context(hook, ifindex, frames);
        let mut out = vec![0; 4096];
        let options = TestRunOptions {
            data_in: Some(&frames.sample),
            data_out: Some(&mut out),
            ctx_in: Some(bytemuck::cast_slice(&context)),
            repeat,
            ..TestRunOptions::new()
        };
        let run = match hook {
            Hook::Xdp => <&Xdp>::try_from(self.program("bench_feed")?)?.test_run(options)?,
            Hook::Tc => <&SchedClassifier>::try_from(self.program("bench_feed_tc")?)?.test_run(options)?,
        };
        out.truncate(run.data_size_out as usize);
        Ok((out, run.duration))
    }
}

/// The start of the kernel's `xdp_md` or `__sk_buff`.
fn context(hook: Hook, ifindex: u32, frames: &Frames) -> Vec<u32> {
    match hook {
        Hook::Xdp => vec![0, frames.sample.len() as u32, 0, ifindex],
        Hook::Tc => [&[0; 10][..], &[ifindex]].concat(),
    }
}

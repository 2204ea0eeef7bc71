//! The programs that the benchmark compares ours with. Their source is in `ndn-xdp-ebpf/baselines`.

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{Array, ProgramArray},
    programs::{Program, Xdp, XdpMode},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../baselines.o");

pub struct Baselines(Ebpf);

impl Baselines {
    pub fn load() -> Result<Self> {
        let mut object = Ebpf::load(OBJECT)?;
        for (_, program) in object.programs_mut() {
            <&mut Xdp>::try_from(program)?.load()?;
        }
        Ok(Self(object))
    }

    /// It only returns.
    pub fn bare(&self) -> Result<&Program> {
        self.0.program("bench_bare").context("a baseline is missing")
    }

    /// It turns any frame into `frame`, and then runs `next`.
    pub fn repeater(&mut self, frame: &[u8], next: &Program) -> Result<&Program> {
        let mut value = [0_u8; 256];
        value[..frame.len()].copy_from_slice(frame);
        value[255] = frame.len() as u8 - 1;
        Array::<_, [u8; 256]>::try_from(self.0.map_mut("FRAME").context("a map is missing")?)?.set(0, value, 0)?;
        ProgramArray::try_from(self.0.map_mut("NEXT").context("a map is missing")?)?.set(0, next.fd()?, 0)?;
        self.0.program("bench_repeat").context("a baseline is missing")
    }

    /// Sends each frame on that interface back as it came, for as long as this lives.
    pub fn reflect_on(&mut self, interface: &str) -> Result<()> {
        let program: &mut Xdp = self.0.program_mut("bench_reflect").context("a baseline is missing")?.try_into()?;
        program.attach(interface, XdpMode::Driver)?;
        Ok(())
    }
}

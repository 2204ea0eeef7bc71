//! The programs of a loaded object.

use aya::{
    Ebpf,
    programs::{ProgramError, SchedClassifier, Xdp},
    util::KernelVersion,
};

use super::{Doing, Error, Pins, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Xdp,
    XdpGeneric,
    Reply,
    Learn,
    /// Those two for an interface without Ethernet headers.
    ReplyIp,
    LearnIp,
}

impl Program {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Xdp => "ndn_xdp",
            Self::XdpGeneric => "ndn_xdp_generic",
            Self::Reply => "ndn_reply",
            Self::Learn => "ndn_learn",
            Self::ReplyIp => "ndn_reply_ip",
            Self::LearnIp => "ndn_learn_ip",
        }
    }

    const TC: [Self; 4] = [Self::Reply, Self::Learn, Self::ReplyIp, Self::LearnIp];

    pub(super) fn is_our_tc(name: &str) -> bool {
        Self::TC.iter().any(|program| program.name() == name)
    }

    fn is_xdp(self) -> bool {
        !Self::TC.contains(&self)
    }
}

/// Gives the kernel's version, if it is new enough.
pub fn check_version() -> Result<String> {
    match KernelVersion::current() {
        Ok(old) if old < KernelVersion::new(6, 6, 0) => Err(Error::OldKernel(old.to_string())),
        version => Ok(version.map_or("of an unknown version".into(), |version| version.to_string())),
    }
}

/// Without CAP_PERFMON the verifier refuses the programs, for reasons that would tell an operator nothing.
pub fn check_capabilities() -> Result<()> {
    match &super::missing_capabilities()[..] {
        [] => Ok(()),
        missing => Err(Error::MissingCapabilities(missing.join(", "))),
    }
}

pub struct Programs(pub(super) Ebpf);

impl Programs {
    fn get<'a, P>(&'a mut self, program: Program) -> &'a mut P
    where
        &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
    {
        let found = self.0.program_mut(program.name()).and_then(|program| program.try_into().ok());
        found.expect("the embedded object has each program")
    }

    pub(super) fn xdp(&mut self, program: Program) -> &mut Xdp {
        self.get(program)
    }

    pub(super) fn tc(&mut self, program: Program) -> &mut SchedClassifier {
        self.get(program)
    }

    fn is_loaded(&self, program: Program) -> bool {
        self.0.program(program.name()).is_some_and(|program| program.fd().is_ok())
    }

    pub fn in_use(&self) -> Vec<Program> {
        [Program::Xdp, Program::XdpGeneric].into_iter().chain(Program::TC).filter(|&it| self.is_loaded(it)).collect()
    }

    /// Does nothing if it is loaded.
    pub fn load(&mut self, program: Program) -> Result<()> {
        if self.is_loaded(program) {
            return Ok(());
        }
        let loaded = if program.is_xdp() { self.xdp(program).load() } else { self.tc(program).load() };
        match loaded.doing("load BPF programs") {
            Err(Error::Other { cause, .. }) => Err(Error::Refused { program: program.name(), cause }),
            other => other,
        }
    }

    /// Pins those that are loaded, beside the next maps.
    pub fn pin(&mut self, pins: &Pins) -> Result<()> {
        let mut loaded = self.0.programs_mut().filter(|(_, program)| program.fd().is_ok());
        loaded.try_for_each(|(name, program)| program.pin(pins.next().join(name))).doing("pin the programs")
    }

    pub fn loaded(&mut self, program: Program) -> Result<&aya::programs::Program> {
        self.load(program)?;
        Ok(self.0.program(program.name()).expect("the object has each program"))
    }
}

//! The three programs on one interface. They are BPF links, so unless they are pinned they go when the agent does.

use std::time::Duration;

use aya::programs::{
    LinkOrder, TcAttachType, XdpMode,
    links::{FdLink, LinkError, PinnedLink},
    tc::{SchedClassifierLink, TcAttachOptions},
    xdp::XdpLink,
};
use nix::libc::{EBUSY, EEXIST};

use super::{Doing, Error, Interface, Pins, Program, Programs, Result, errno};

/// How long TC is given to answer what XDP has already handed it.
pub const HANDOVER_TIME: Duration = Duration::from_millis(20);
const TC_HOOKS: [(Program, TcAttachType); 2] =
    [(Program::Reply, TcAttachType::Ingress), (Program::Learn, TcAttachType::Egress)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Native if the driver can and it pays, else generic
    Auto,
    /// In the driver
    Native,
    /// In the network stack; works with any driver
    Generic,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub struct Attachment {
    /// Never `Auto`.
    pub mode: Mode,
    // XDP comes first, so that it goes first: it must not hand frames to a program that has left.
    xdp: Option<XdpLink>,
    tc: Vec<(Program, SchedClassifierLink)>,
}

fn variant(program: Program, mode: Mode) -> Program {
    if (program, mode) == (Program::Xdp, Mode::Generic) { Program::XdpGeneric } else { program }
}

impl Programs {
    pub fn attach(&mut self, interface: &Interface, mode: Mode) -> Result<Attachment> {
        let action = format!("attach to {}", interface.name);
        let mut tc = Vec::new();
        for (program, hook) in TC_HOOKS {
            let options = TcAttachOptions::TcxOrder(LinkOrder::first());
            let link = self.tc(program).attach_with_options(&interface.name, hook, options).doing(&action)?;
            tc.push((program, self.tc(program).take_link(link).doing(&action)?));
        }
        let Attachment { mode, xdp, .. } = self.attach_xdp(Program::Xdp, interface, mode)?;
        Ok(Attachment { mode, xdp, tc })
    }

    pub fn attach_xdp(&mut self, program: Program, interface: &Interface, mode: Mode) -> Result<Attachment> {
        let (mode_tried, flag) = match mode {
            Mode::Generic => (Mode::Generic, XdpMode::Skb),
            Mode::Auto if interface.prefers_generic() => (Mode::Generic, XdpMode::Skb),
            Mode::Auto | Mode::Native => (Mode::Native, XdpMode::Driver),
        };
        let variant = variant(program, mode_tried);
        self.load(variant)?;
        let attached = self.xdp(variant).attach_to_if_index(interface.index, flag);
        if attached.as_ref().is_err_and(|error| matches!(errno(error), Some(EBUSY | EEXIST))) {
            return Err(Error::Occupied(interface.name.clone()));
        }
        match attached
            .and_then(|link| self.xdp(variant).take_link(link))
            .doing(&format!("attach to {}", interface.name))
        {
            Ok(link) => Ok(Attachment { mode: mode_tried, xdp: Some(link), tc: Vec::new() }),
            Err(Error::Other { .. }) if mode == Mode::Auto && mode_tried == Mode::Native => {
                self.attach_xdp(program, interface, Mode::Generic)
            }
            Err(Error::Other { cause, .. }) if mode == Mode::Native => {
                Err(Error::NoNativeXdp(interface.name.clone(), cause))
            }
            Err(error) => Err(error),
        }
    }

    /// Puts these programs in place of the attached ones, each in one step.
    pub fn take_over(&mut self, attachment: &mut Attachment) -> Result<()> {
        const ACTION: &str = "replace an attached program";
        let program = variant(Program::Xdp, attachment.mode);
        self.load(program)?;
        // If a step fails, the links are given up.
        let xdp = attachment.xdp.take();
        for (program, link) in std::mem::take(&mut attachment.tc) {
            let link = self.tc(program).attach_to_link(link).doing(ACTION)?;
            attachment.tc.push((program, self.tc(program).take_link(link).doing(ACTION)?));
        }
        if let Some(link) = xdp {
            let link = self.xdp(program).attach_to_link(link).doing(ACTION)?;
            attachment.xdp = Some(self.xdp(program).take_link(link).doing(ACTION)?);
        }
        Ok(())
    }
}

fn xdp_role(mode: Mode) -> String {
    format!("xdp-{mode}")
}

/// Gives the link back.
fn pin_link<L: TryFrom<FdLink, Error = LinkError> + TryInto<FdLink, Error = LinkError>>(
    link: L,
    path: &std::path::Path,
) -> Result<L> {
    const ACTION: &str = "pin a link";
    if path.exists() {
        return Ok(link);
    }
    FdLink::from(link.try_into().doing(ACTION)?.pin(path).doing(ACTION)?).try_into().doing(ACTION)
}

impl Attachment {
    /// The links that an earlier agent left on that interface, if it left all three.
    pub fn from_pins(pins: &Pins, ifindex: u32) -> Option<Self> {
        let open = |role: &str| PinnedLink::from_pin(pins.link(ifindex, role)).ok().map(FdLink::from);
        let (mode, xdp) =
            [Mode::Native, Mode::Generic].into_iter().find_map(|mode| Some((mode, open(&xdp_role(mode))?)))?;
        let tc = TC_HOOKS.iter().map(|&(program, _)| Some((program, open(program.name())?.try_into().ok()?)));
        Some(Self { mode, xdp: Some(xdp.try_into().ok()?), tc: tc.collect::<Option<_>>()? })
    }

    /// XDP comes last, and goes on any failure, so that it is never left without TC.
    pub fn pin(&mut self, pins: &Pins, ifindex: u32) -> Result<()> {
        let xdp = self.xdp.take();
        for (program, link) in std::mem::take(&mut self.tc) {
            self.tc.push((program, pin_link(link, &pins.link(ifindex, program.name()))?));
        }
        self.xdp = xdp.map(|link| pin_link(link, &pins.link(ifindex, &xdp_role(self.mode)))).transpose()?;
        Ok(())
    }

    /// Stops taking Interests. Those already handed to TC are still answered.
    pub fn detach_xdp(&mut self) {
        self.xdp = None;
    }
}

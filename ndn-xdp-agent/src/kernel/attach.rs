//! The programs on one interface. They are BPF links, so unless they are pinned they go when the agent does.

use std::io;

use aya::programs::{
    LinkOrder, TcAttachType, XdpMode,
    links::{FdLink, LinkError, PinnedLink},
    tc::{SchedClassifierLink, TcAttachOptions},
    xdp::XdpLink,
};
use nix::{
    errno::Errno,
    libc,
    libc::{EBUSY, EEXIST},
};

use super::{Doing, Error, Interface, Mode, Pins, Program, Programs, Result, errno};

fn tc_hooks(interface: &Interface) -> [(Program, TcAttachType); 2] {
    let [reply, learn] =
        if interface.has_header { [Program::Reply, Program::Learn] } else { [Program::ReplyIp, Program::LearnIp] };
    [(reply, TcAttachType::Ingress), (learn, TcAttachType::Egress)]
}

pub struct Attachment {
    /// Never `Auto`.
    pub mode: Mode,
    // XDP comes first, so that it goes first: it must not hand frames to a program that has left.
    xdp: Option<XdpLink>,
    tc: Vec<(Program, SchedClassifierLink)>,
}

fn xdp_for(mode: Mode) -> Program {
    if mode == Mode::Generic { Program::XdpGeneric } else { Program::Xdp }
}

impl Programs {
    pub fn attach(&mut self, interface: &Interface, mode: Mode) -> Result<Attachment> {
        if !interface.has_header && interface.is_occupied() {
            return Err(Error::OccupiedByUs(interface.device.name.clone()));
        }
        let mut tc = Vec::new();
        for (program, hook) in tc_hooks(interface) {
            tc.push((program, self.attach_tc(program, hook, interface)?));
        }
        if !interface.has_header {
            return Ok(Attachment { mode: Mode::Tc, xdp: None, tc });
        }
        let Attachment { mode, xdp, .. } = self.attach_xdp(interface, mode)?;
        Ok(Attachment { mode, xdp, tc })
    }

    fn attach_tc(
        &mut self,
        program: Program,
        hook: TcAttachType,
        interface: &Interface,
    ) -> Result<SchedClassifierLink> {
        let name = &interface.device.name;
        let options = TcAttachOptions::TcxOrder(LinkOrder::first());
        self.load(program)?;
        let link = self.tc(program).attach_with_options(name, hook, options);
        link.and_then(|link| self.tc(program).take_link(link)).doing(&format!("attach to {name}"))
    }

    fn attach_xdp(&mut self, interface: &Interface, mode: Mode) -> Result<Attachment> {
        let (mode_tried, flag) = match mode {
            Mode::Generic | Mode::Tc => (Mode::Generic, XdpMode::Skb),
            Mode::Auto if interface.prefers_generic() => (Mode::Generic, XdpMode::Skb),
            Mode::Auto | Mode::Native => (Mode::Native, XdpMode::Driver),
        };
        let variant = xdp_for(mode_tried);
        self.load(variant)?;
        let attached = self.xdp(variant).attach_to_if_index(interface.device.index, flag);
        if attached.as_ref().is_err_and(|error| matches!(errno(error), Some(EBUSY | EEXIST))) {
            return Err(Error::Occupied(interface.device.name.clone()));
        }
        match attached
            .and_then(|link| self.xdp(variant).take_link(link))
            .doing(&format!("attach to {}", interface.device.name))
        {
            Ok(link) => Ok(Attachment { mode: mode_tried, xdp: Some(link), tc: Vec::new() }),
            Err(Error::Other { .. }) if mode == Mode::Auto && mode_tried == Mode::Native => {
                self.attach_xdp(interface, Mode::Generic)
            }
            Err(Error::Other { cause, .. }) if mode == Mode::Native => {
                Err(Error::NoNativeXdp(interface.device.name.clone(), cause))
            }
            Err(error) => Err(error),
        }
    }

    pub fn load_for(&mut self, attachment: &Attachment) -> Result<()> {
        if attachment.xdp.is_some() {
            self.load(xdp_for(attachment.mode))?;
        }
        attachment.tc.iter().try_for_each(|(program, _)| self.load(*program))
    }

    /// Puts these programs in place of the attached ones, each in one step.
    pub fn take_over(&mut self, attachment: &mut Attachment) -> Result<()> {
        const ACTION: &str = "replace an attached program";
        let program = xdp_for(attachment.mode);
        self.load_for(attachment)?;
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

    /// Whether both TC programs are the first on their hooks. True if that cannot be found out.
    pub fn runs_first(&mut self, interface: &Interface) -> bool {
        tc_hooks(interface).into_iter().all(|(program, hook)| self.is_first(program, hook, interface))
    }

    fn is_first(&mut self, program: Program, hook: TcAttachType, interface: &Interface) -> bool {
        match (first_tc_program(interface.device.index, hook), self.tc(program).info()) {
            (Ok(first), Ok(ours)) => first == Some(ours.id()),
            _ => true,
        }
    }

    /// A hook takes a program only once, so for a moment it has none of ours. XDP must hand nothing over meanwhile.
    pub fn move_to_front(
        &mut self,
        attachment: &mut Attachment,
        interface: &Interface,
        pins: Option<&Pins>,
    ) -> Result<()> {
        let index = interface.device.index;
        for (program, hook) in tc_hooks(interface) {
            if self.is_first(program, hook, interface) {
                continue;
            }
            if let Some(pins) = pins {
                pins.release_role(index, program.name())?;
            }
            attachment.tc.retain(|attached| attached.0 != program);
            attachment.tc.push((program, self.attach_tc(program, hook, interface)?));
        }
        pins.map_or(Ok(()), |pins| attachment.pin(pins, index))
    }
}

/// aya's query also opens each program, which needs CAP_SYS_ADMIN.
fn first_tc_program(ifindex: u32, hook: TcAttachType) -> io::Result<Option<u32>> {
    const BPF_PROG_QUERY: libc::c_long = 16;
    const BPF_TCX_INGRESS: u64 = 46;
    const BPF_TCX_EGRESS: u64 = 47;
    const MOST_PROGRAMS: usize = 64;
    let hook = if hook == TcAttachType::Ingress { BPF_TCX_INGRESS } else { BPF_TCX_EGRESS };
    let mut ids = [0_u32; MOST_PROGRAMS];
    let target = u64::from(ifindex) | hook << 32;
    let room = MOST_PROGRAMS as u64;
    let mut query: [u64; 8] = [target, 0, ids.as_mut_ptr().expose_provenance() as u64, room, 0, 0, 0, 0];
    // SAFETY: the command writes within `query`, and at most `room` numbers to `ids`.
    Errno::result(unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of_val(&query)) })?;
    Ok(Some(ids[0]).filter(|&id| id != 0))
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
    /// The links that an earlier agent left on that interface, if it left them all.
    pub fn from_pins(pins: &Pins, interface: &Interface) -> Option<Self> {
        let open = |role: &str| PinnedLink::from_pin(pins.link(interface.device.index, role)).ok().map(FdLink::from);
        let tc = tc_hooks(interface).map(|(program, _)| Some((program, open(program.name())?.try_into().ok()?)));
        let tc = tc.into_iter().collect::<Option<_>>()?;
        if !interface.has_header {
            return Some(Self { mode: Mode::Tc, xdp: None, tc });
        }
        let (mode, xdp) =
            [Mode::Native, Mode::Generic].into_iter().find_map(|mode| Some((mode, open(&xdp_role(mode))?)))?;
        Some(Self { mode, xdp: Some(xdp.try_into().ok()?), tc })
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

//! The interfaces that we are attached to, and keeping the kernel's view of them current.

mod handover;
pub mod obstacles;

use bytemuck::Zeroable;
use ndn_xdp_common::{
    iface::IfaceConfig,
    per_cpu::IfaceCounts,
    time::Time,
    wire::envelope::{Endpoint, Transport},
};
use ndn_xdp_core::{policy::Policy, text::printable};
use nix::sys::socket::LinkAddr;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

pub(crate) use self::handover::random_handover_mask;
use self::{handover::HandoverWatch, obstacles::Obstacle};
use crate::{
    kernel,
    kernel::{Attachment, Changed, Devices, Error, Interface, Mode, Pins, Programs, Result, Tables},
};

#[derive(Serialize, Deserialize)]
pub struct InterfaceReport {
    pub name: String,
    pub index: u32,
    pub mode: Mode,
    pub mac: String,
    pub mtu: usize,
    pub xdp_tx: bool,
    pub xdp_tx_obstacle: Option<String>,
    /// Why it gets no hits, or fewer than it could.
    #[serde(default)]
    pub obstacles: Vec<Obstacle>,
    /// What became of the Interests that came by it.
    #[serde(default)]
    pub hits: u64,
    #[serde(default)]
    pub misses: u64,
    #[serde(default)]
    pub drops: u64,
}

struct Attached {
    /// The name that the operator gave. It is followed if another interface takes it.
    wanted: String,
    interface: Interface,
    attachment: Attachment,
    xdp_tx_obstacle: Option<String>,
    /// The place of its state in the kernel.
    state: u32,
    /// What interfaces that had that place before have counted there.
    counted_before: IfaceCounts,
    handover: HandoverWatch,
}

struct Missing {
    wanted: String,
    /// What it was last called, if it had been renamed.
    last_name: Option<String>,
    /// Why it could not be attached again.
    error: Option<String>,
}

pub struct Interfaces {
    attached: Vec<Attached>,
    missing: Vec<Missing>,
    devices: Devices,
    mode: Mode,
    /// None where nothing can be pinned. The programs then leave with the agent.
    pub pins: Option<Pins>,
}

impl Interfaces {
    pub fn new(mode: Mode, pins: Option<Pins>) -> Self {
        Self { attached: Vec::new(), missing: Vec::new(), devices: Devices::default(), mode, pins }
    }

    /// Takes up the links that an earlier agent left, or makes new ones. The programs take over, or
    /// start work, only with [`Self::refresh`] and then [`Self::switch_to`].
    pub fn attach(&mut self, programs: &mut Programs, wanted: String, interface: Interface) -> Result<()> {
        if self.indexes().contains(&interface.device.index) {
            return Ok(());
        }
        let left = self.pins.as_ref().and_then(|pins| Attachment::from_pins(pins, &interface));
        if left.is_some() && self.mode == Mode::Native && interface.has_header && !interface.has_native_xdp() {
            return Err(Error::NoNativeXdp(interface.device.name, "it does not offer it".into()));
        }
        let attachment = match left.filter(|left| [Mode::Auto, left.mode].contains(&self.mode) || left.mode == Mode::Tc)
        {
            Some(left) => programs.load_for(&left).map(|()| left)?,
            None => self.attach_anew(programs, &interface)?,
        };
        self.add(wanted, interface, attachment);
        Ok(())
    }

    fn attach_anew(&self, programs: &mut Programs, interface: &Interface) -> Result<Attachment> {
        if let Some(pins) = &self.pins {
            pins.release(interface.device.index)?;
        }
        programs.attach(interface, self.mode)
    }

    fn add(&mut self, wanted: String, interface: Interface, attachment: Attachment) {
        let state = (0..).find(|place| self.attached.iter().all(|iface| iface.state != *place)).unwrap_or_default();
        let handover = HandoverWatch::default();
        let counted_before = IfaceCounts::zeroed();
        self.attached.push(Attached {
            wanted,
            interface,
            attachment,
            xdp_tx_obstacle: None,
            state,
            counted_before,
            handover,
        });
    }

    pub fn await_interface(&mut self, wanted: String, last_name: Option<String>) {
        warn!("{wanted} is gone, and will be attached again if it returns");
        self.missing.push(Missing { wanted, last_name, error: None });
    }

    pub fn read_devices(&mut self) -> Result<()> {
        self.devices = Devices::read()?;
        Ok(())
    }

    /// True if an interface has returned.
    pub fn refresh(&mut self, programs: &mut Programs, tables: &mut Tables) -> Result<bool> {
        self.release_gone(tables)?;
        let before = self.attached.len();
        self.attach_missing(programs, tables);
        let mut configs = Vec::new();
        for attached in &mut self.attached {
            let Some(device) = self.devices.with_index(attached.interface.device.index) else { continue };
            let interface = Interface::of(device, &self.devices)?;
            let mode = attached.attachment.mode;
            if (device.mac, device.mtu) != (attached.interface.device.mac, attached.interface.device.mtu) {
                info!("{} now has MAC {} and MTU {}", device.name, device.mac, device.mtu);
            }
            if !interface.carries_frames_like(&attached.interface) {
                tables.forget_faces_on(device.index);
            }
            attached.xdp_tx_obstacle = interface.xdp_tx_obstacle(mode);
            let xdp_tx = attached.xdp_tx_obstacle.is_none().into();
            let iface = IfaceConfig { state: attached.state, xdp_tx, ..interface.config(mode) };
            configs.push((device.index, iface));
            if mode == Mode::Native && device.kind == "bond" {
                configs.extend(self.devices.members(device.index).map(|member| (member.index, iface)));
            }
            attached.interface = interface;
        }
        tables.set_ifaces(&configs)?;
        Ok(self.attached.len() > before)
    }

    fn release_gone(&mut self, tables: &mut Tables) -> Result<()> {
        let devices = &self.devices;
        let is_gone = |iface: &mut Attached| {
            let index = iface.interface.device.index;
            devices.with_index(index).is_none() || devices.named(&iface.wanted).is_some_and(|it| it.index != index)
        };
        for Attached { wanted, interface, .. } in self.attached.extract_if(.., is_gone).collect::<Vec<Attached>>() {
            self.await_interface(wanted, Some(interface.device.name));
            tables.forget_faces_on(interface.device.index);
            if let Some(pins) = &self.pins {
                pins.release(interface.device.index)?;
            }
        }
        Ok(())
    }

    fn attach_missing(&mut self, programs: &mut Programs, tables: &mut Tables) {
        for missing in std::mem::take(&mut self.missing) {
            let by_last_name = || self.devices.named(missing.last_name.as_ref()?);
            let Some(device) = self.devices.named(&missing.wanted).or_else(by_last_name) else {
                self.missing.push(Missing { error: None, ..missing });
                continue;
            };
            let found = Interface::of(device, &self.devices);
            match found.and_then(|interface| self.attach_again(programs, tables, &missing.wanted, interface)) {
                Ok(()) => info!("{} has returned", missing.wanted),
                Err(error) => {
                    let error = error.to_string();
                    if missing.error.as_ref() != Some(&error) {
                        warn!("{error}");
                    }
                    self.missing.push(Missing { error: Some(error), ..missing });
                }
            }
        }
    }

    fn attach_again(
        &mut self,
        programs: &mut Programs,
        tables: &mut Tables,
        wanted: &str,
        interface: Interface,
    ) -> Result<()> {
        let index = interface.device.index;
        if self.indexes().contains(&index) {
            return Ok(());
        }
        let mut attachment = self.attach_anew(programs, &interface)?;
        if let Some(pins) = &self.pins {
            attachment.pin(pins, index)?;
        }
        self.add(wanted.into(), interface, attachment);
        if let Some(added) = self.attached.last_mut() {
            tables.clear_iface_state(added.state);
            added.counted_before = tables.iface_counts(added.state)?;
        }
        Ok(())
    }

    /// Puts our TC programs first where another has come before them, and lets a stalled handover start again.
    pub fn guard_handovers(&mut self, programs: &mut Programs, tables: &mut Tables) {
        for Attached { interface, attachment, state, handover, .. } in &mut self.attached {
            if programs.runs_first(interface) {
                if handover.forgives_stall(&tables.iface_state(*state), kernel::now()) {
                    tables.resume_handover(*state);
                }
                continue;
            }
            tables.stop_handover(*state);
            std::thread::sleep(kernel::HANDOVER_TIME);
            let name = &interface.device.name;
            match programs.move_to_front(attachment, interface, self.pins.as_ref()) {
                Ok(()) => {
                    info!("another TC program had come before ours on {name}, and now runs after it");
                    handover.on_moved(&tables.iface_state(*state), kernel::now());
                    tables.resume_handover(*state);
                }
                Err(error) => {
                    if handover.alarm(kernel::now()).is_none() {
                        warn!("{name}: {error}");
                    }
                    handover.on_stuck_behind(kernel::now());
                }
            }
        }
    }

    pub fn refresh_addresses(tables: &mut Tables) -> Result<()> {
        tables.set_addresses(kernel::local_addresses()?.into_iter().map(Into::into).collect())
    }

    /// Puts `programs` on every link, and pins all of it in place of what was pinned. No link stays on
    /// the old ones: one that fails counts as missing, and is attached again.
    pub fn switch_to(&mut self, programs: &mut Programs) {
        for mut iface in std::mem::take(&mut self.attached) {
            let index = iface.interface.device.index;
            let switched = programs.take_over(&mut iface.attachment);
            match switched.and_then(|()| self.pins.as_ref().map_or(Ok(()), |pins| iface.attachment.pin(pins, index))) {
                Ok(()) => self.attached.push(iface),
                Err(error) => {
                    warn!("{}: {error}", iface.interface.device.name);
                    let last_name = Some(iface.interface.device.name);
                    self.missing.push(Missing { wanted: iface.wanted, last_name, error: None });
                }
            }
        }
        let Some(pins) = &self.pins else { return };
        let released = pins.release_all_but(self.indexes().into_iter());
        if let Err(error) = programs.pin(pins).and_then(|()| pins.commit_next()).and(released) {
            warn!("{error}; the next agent may not adopt the store");
        }
    }

    pub fn detach(&mut self) -> Result<()> {
        let removed = self.pins.as_ref().map(Pins::remove).transpose();
        self.attached.iter_mut().for_each(|iface| iface.attachment.detach_xdp());
        std::thread::sleep(kernel::HANDOVER_TIME);
        self.attached.clear();
        removed.map(drop)
    }

    pub fn indexes(&self) -> Vec<u32> {
        self.attached.iter().map(|iface| iface.interface.device.index).collect()
    }

    /// The interfaces that a route may name for frames which our programs see leave.
    pub fn watched_exits(&self) -> Vec<u32> {
        let with_uppers = |iface: &Attached| {
            let uppers = self.devices.above(&iface.interface.device).into_iter().map(|upper| upper.index);
            uppers.chain([iface.interface.device.index]).collect::<Vec<u32>>()
        };
        self.attached.iter().flat_map(with_uppers).collect()
    }

    pub fn missing(&self) -> impl Iterator<Item = &str> {
        self.missing.iter().map(|missing| missing.wanted.as_str())
    }

    /// Each interface whose handover to TC has lately failed, and how.
    pub fn handover_faults(&self, now: Time) -> impl Iterator<Item = (&str, &'static str)> {
        let attached = self.attached.iter();
        attached.filter_map(move |iface| Some((iface.interface.device.name.as_str(), iface.handover.alarm(now)?)))
    }

    pub fn name_of(&self, index: u32) -> String {
        self.devices.with_index(index).map_or_else(|| index.to_string(), |device| device.name.clone())
    }

    pub fn link_address(&self, index: u32) -> Option<LinkAddr> {
        self.devices.with_index(index)?.link_address()
    }

    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.devices.named(name).map(|device| device.index)
    }

    /// For a command that names an interface.
    pub fn require_attached(&self, name: &str) -> anyhow::Result<()> {
        let is_attached = self.index_of(name).is_some_and(|index| self.indexes().contains(&index));
        anyhow::ensure!(is_attached, "ndn-xdp is not attached to {}; `status` lists its interfaces", printable(name));
        Ok(())
    }

    pub fn report(&self, tables: &Tables, policy: &Policy) -> Result<Vec<InterfaceReport>> {
        let indexes = self.indexes();
        let now = kernel::now();
        let report = |Attached { interface, attachment, xdp_tx_obstacle, state, counted_before, .. }: &Attached| {
            let counts = tables.iface_counts(*state)?;
            let mut obstacles = obstacles::of_settings(interface, &self.devices, &indexes, policy);
            obstacles.extend(obstacles::of_traffic(&tables.iface_state(*state), &self.devices, &indexes, now));
            // For these signs of VLANs the programs leave the replies to TC by themselves.
            let has_vlans = !policy.faces.vlans.is_empty() || tables.iface_state(*state).tagged_ifindex != 0;
            let has_hidden_tags = interface.strips_vlan_tags() && has_vlans;
            let xdp_tx_obstacle =
                xdp_tx_obstacle.clone().or_else(|| has_hidden_tags.then(|| interface.hidden_tags_obstacle()));
            Ok(InterfaceReport {
                name: interface.device.name.clone(),
                index: interface.device.index,
                mode: attachment.mode,
                mac: interface.device.mac.to_string(),
                mtu: interface.device.mtu,
                xdp_tx: xdp_tx_obstacle.is_none(),
                xdp_tx_obstacle,
                obstacles,
                hits: counts.served - counted_before.served,
                misses: counts.missed - counted_before.missed,
                drops: counts.dropped - counted_before.dropped,
            })
        };
        self.attached.iter().map(report).collect()
    }
}

/// Has each face learned again whose replies may now take another way.
pub fn forget_outdated_faces(tables: &mut Tables, changed: &Changed) {
    if changed.has_routes() {
        tables.forget_faces(|face| {
            let asked = Endpoint { ip: face.approach.address, ..face.local };
            let ends =
                [face.peer, face.local, asked].map(|end| end.socket_address(Transport(face.key.transport.into())));
            ends.into_iter().flatten().any(|end| changed.bears_on(end.ip()))
        });
    }
    if changed.neighbours {
        // Any other face is learned again by itself, when its Interests come from the new MAC.
        tables.forget_faces(|face| !face.peer.mac.is_group() && face.peer.mac != face.approach.from);
    }
}

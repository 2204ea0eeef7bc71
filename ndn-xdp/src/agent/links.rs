//! The interfaces that we are attached to, and keeping the kernel's view of them current.

use ndn_xdp_common::layout::Link;
use tracing::{info, warn};

use super::report::InterfaceReport;
use crate::kernel::{self, Attachment, Error, Interface, Mode, Pins, Programs, Result, Tables};

struct Attached {
    interface: Interface,
    attachment: Attachment,
    xdp_tx_obstacle: Option<String>,
}

pub struct Links {
    attached: Vec<Attached>,
    /// Interfaces that have vanished, each with why it could not be attached again.
    missing: Vec<(String, Option<String>)>,
    mode: Mode,
    /// None where nothing can be pinned. The programs then leave with the agent.
    pub pins: Option<Pins>,
}

impl Links {
    pub fn new(mode: Mode, pins: Option<Pins>) -> Self {
        Self { attached: Vec::new(), missing: Vec::new(), mode, pins }
    }

    /// Takes up the links that an earlier agent left, or makes new ones. The programs take over, or
    /// start work, only with [`Self::refresh`] and then [`Self::switch_to`].
    pub fn attach(&mut self, programs: &mut Programs, interface: Interface) -> Result<()> {
        if self.attached.iter().any(|link| link.interface.index == interface.index) {
            return Ok(());
        }
        let left = self.pins.as_ref().and_then(|pins| Attachment::from_pins(pins, interface.index));
        if left.is_some() && self.mode == Mode::Native && !interface.has_native_xdp() {
            return Err(Error::NoNativeXdp(interface.name, "it does not offer it".into()));
        }
        let attachment = match left.filter(|left| [Mode::Auto, left.mode].contains(&self.mode)) {
            Some(left) => left,
            None => attach_anew(programs, &interface, self.mode, self.pins.as_ref())?,
        };
        self.attached.push(Attached { interface, attachment, xdp_tx_obstacle: None });
        Ok(())
    }

    pub fn await_interface(&mut self, name: String) {
        warn!("{name} is gone, and will be attached again if it returns");
        self.missing.push((name, None));
    }

    /// True if an interface has returned.
    pub fn refresh(&mut self, programs: &mut Programs, tables: &mut Tables) -> Result<bool> {
        let is_gone = |link: &mut Attached| {
            !nix::net::if_::if_indextoname(link.interface.index).is_ok_and(|name| !name.is_empty())
        };
        for Attached { interface, .. } in self.attached.extract_if(.., is_gone).collect::<Vec<Attached>>() {
            self.await_interface(interface.name);
            self.pins.iter().try_for_each(|pins| pins.release(interface.index))?;
            tables.set_link(interface.index, None)?;
        }
        let before = self.attached.len();
        for (name, last_error) in std::mem::take(&mut self.missing) {
            match Interface::named(&name).map(|interface| self.attach_again(programs, interface)) {
                Ok(Ok(())) => info!("{name} has returned"),
                Ok(Err(error)) => {
                    let error = Some(error.to_string());
                    error.iter().filter(|_| error != last_error).for_each(|error| warn!("{error}"));
                    self.missing.push((name, error));
                }
                Err(_) => self.missing.push((name, None)),
            }
        }
        for link in &mut self.attached {
            let (interface, mode) = (Interface::with_index(link.interface.index)?, link.attachment.mode);
            if (interface.mac, interface.mtu) != (link.interface.mac, link.interface.mtu) {
                info!("{} now has MAC {} and MTU {}", interface.name, interface.mac, interface.mtu);
            }
            link.xdp_tx_obstacle = interface.xdp_tx_obstacle(mode);
            let (xdp_tx, is_generic) = (link.xdp_tx_obstacle.is_none().into(), (mode == Mode::Generic).into());
            tables
                .set_link(interface.index, Some(Link { mac: interface.mac, mtu: interface.mtu, xdp_tx, is_generic }))?;
            link.interface = interface;
        }
        Ok(self.attached.len() > before)
    }

    fn attach_again(&mut self, programs: &mut Programs, interface: Interface) -> Result<()> {
        let mut attachment = attach_anew(programs, &interface, self.mode, self.pins.as_ref())?;
        self.pins.iter().try_for_each(|pins| attachment.pin(pins, interface.index))?;
        self.attached.push(Attached { interface, attachment, xdp_tx_obstacle: None });
        Ok(())
    }

    pub fn refresh_addresses(tables: &mut Tables) -> Result<()> {
        tables.set_addresses(kernel::local_addresses()?.into_iter().map(Into::into).collect())
    }

    /// Puts `programs` on every link, and pins all of it in place of what was pinned. No link stays on
    /// the old ones: one that fails counts as missing, and is attached again.
    pub fn switch_to(&mut self, programs: &mut Programs) {
        for mut link in std::mem::take(&mut self.attached) {
            let index = link.interface.index;
            let switched = programs.take_over(&mut link.attachment);
            match switched.and_then(|()| self.pins.iter().try_for_each(|pins| link.attachment.pin(pins, index))) {
                Ok(()) => self.attached.push(link),
                Err(error) => {
                    warn!("{}: {error}", link.interface.name);
                    self.missing.push((link.interface.name, None));
                }
            }
        }
        let Some(pins) = &self.pins else { return };
        let released = pins.release_all_but(self.attached.iter().map(|link| link.interface.index));
        if let Err(error) = programs.pin(pins).and_then(|()| pins.commit_next()).and(released) {
            warn!("{error}; the next agent may not adopt the store");
        }
    }

    pub fn detach(&mut self) -> Result<()> {
        let removed = self.pins.as_ref().map(Pins::remove).transpose();
        self.attached.iter_mut().for_each(|link| link.attachment.detach_xdp());
        std::thread::sleep(kernel::HANDOVER_TIME);
        self.attached.clear();
        removed.map(drop)
    }

    pub fn missing(&self) -> impl Iterator<Item = &str> {
        self.missing.iter().map(|missing| missing.0.as_str())
    }

    pub fn name_of(&self, index: u32) -> String {
        let link = self.attached.iter().find(|link| link.interface.index == index);
        link.map_or_else(|| index.to_string(), |link| link.interface.name.clone())
    }

    pub fn report(&self) -> Vec<InterfaceReport> {
        let report = |Attached { interface, attachment, xdp_tx_obstacle }: &Attached| InterfaceReport {
            name: interface.name.clone(),
            index: interface.index,
            mode: attachment.mode,
            mac: interface.mac.to_string(),
            mtu: interface.mtu,
            xdp_tx: xdp_tx_obstacle.is_none(),
            xdp_tx_obstacle: xdp_tx_obstacle.clone(),
        };
        self.attached.iter().map(report).collect()
    }
}

fn attach_anew(programs: &mut Programs, interface: &Interface, mode: Mode, pins: Option<&Pins>) -> Result<Attachment> {
    pins.iter().try_for_each(|pins| pins.release(interface.index))?;
    programs.attach(interface, mode)
}

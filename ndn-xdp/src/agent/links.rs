//! The interfaces that we are attached to, and keeping the kernel's view of them current.

use ndn_xdp_common::layout::Link;
use tracing::{info, warn};

use super::report::InterfaceReport;
use crate::kernel::{self, Attachment, Interface, Mode, Programs, Result, Tables};

struct Attached {
    interface: Interface,
    attachment: Attachment,
    xdp_tx_obstacle: Option<String>,
}

#[derive(Default)]
pub struct Links(Vec<Attached>);

impl Links {
    /// The programs leave an interface alone until [`Self::refresh`] has described it to them.
    pub fn attach(&mut self, programs: &mut Programs, interface: Interface, mode: Mode) -> Result<()> {
        if self.0.iter().all(|link| link.interface.index != interface.index) {
            let attachment = programs.attach(&interface, mode)?;
            self.0.push(Attached { interface, attachment, xdp_tx_obstacle: None });
        }
        Ok(())
    }

    pub fn refresh(&mut self, tables: &mut Tables) -> Result<()> {
        self.0.retain(|link| {
            let is_there = nix::net::if_::if_indextoname(link.interface.index).is_ok_and(|name| !name.is_empty());
            if !is_there {
                warn!("{} is gone; restart ndn-xdp if it returns", link.interface.name);
            }
            is_there
        });
        for link in &mut self.0 {
            let (interface, mode) = (Interface::with_index(link.interface.index)?, link.attachment.mode);
            if (interface.mac, interface.mtu) != (link.interface.mac, link.interface.mtu) {
                info!("{} now has MAC {} and MTU {}", interface.name, interface.mac, interface.mtu);
            }
            link.xdp_tx_obstacle = interface.xdp_tx_obstacle(mode);
            let (xdp_tx, is_generic) = (link.xdp_tx_obstacle.is_none().into(), (mode == Mode::Generic).into());
            tables.set_link(interface.index, Link { mac: interface.mac, mtu: interface.mtu, xdp_tx, is_generic })?;
            link.interface = interface;
        }
        Ok(())
    }

    pub fn refresh_addresses(tables: &mut Tables) -> Result<()> {
        tables.set_addresses(kernel::local_addresses()?.into_iter().map(Into::into).collect())
    }

    pub fn switch_to(&mut self, programs: &mut Programs) -> Result<()> {
        self.0.iter_mut().try_for_each(|link| programs.take_over(&mut link.attachment))
    }

    pub fn detach(&mut self) {
        self.0.iter_mut().for_each(|link| link.attachment.detach_xdp());
        // Lets TC answer what XDP has already handed it.
        std::thread::sleep(std::time::Duration::from_millis(20));
        self.0.clear();
    }

    pub fn name_of(&self, index: u32) -> String {
        let link = self.0.iter().find(|link| link.interface.index == index);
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
        self.0.iter().map(report).collect()
    }
}

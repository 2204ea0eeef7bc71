//! The kernel, our privileges and the interfaces.

use std::fs;

use ndn_xdp_core::{policy::Policy, text::printable};

use super::Finding;
use crate::{
    interfaces::{InterfaceReport, obstacles},
    kernel,
    kernel::{BPF_FS, Devices, Interface, Mode, Pins},
};

/// Above this a frame needs several buffers, which not every driver gives to XDP.
const ONE_PAGE_MTU: usize = 3498;

pub fn examine() -> Vec<Finding> {
    let lacking = kernel::missing_capabilities();
    let has_jit = fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").map_or(true, |setting| setting.trim() != "0");
    vec![
        match kernel::check_version() {
            Err(error) => Finding::error("kernel", error.to_string(), "install a newer kernel"),
            Ok(_) if !has_jit => Finding::warning("kernel", "the BPF JIT is off", "sysctl net.core.bpf_jit_enable=1"),
            Ok(version) => Finding::ok("kernel", format!("Linux {version}")),
        },
        match &lacking[..] {
            [] => Finding::ok("privileges", "enough to load and attach programs"),
            _ => Finding::error(
                "privileges",
                format!("this user lacks {}", lacking.join(", ")),
                "run as root, or grant those",
            ),
        },
        match (kernel::is_bpf_fs_mounted(), kernel::may_mount()) {
            (true, _) => Finding::ok("bpffs", format!("mounted at {BPF_FS}")),
            (false, true) => Finding::ok("bpffs", format!("`run` will mount it at {BPF_FS}")),
            (false, false) => Finding::warning(
                "bpffs",
                "it is not mounted, so the store is lost at each restart",
                format!("mount -t bpf bpf {BPF_FS}"),
            ),
        },
    ]
}

/// `attached` is what the running agent says of it, if it is on it.
/// `together` are all the interfaces that ndn-xdp is, or would be, on.
pub fn examine_interface(
    name: &str,
    attached: Option<&InterfaceReport>,
    (devices, together): (&Devices, &[u32]),
    pins: &Pins,
    policy: &Policy,
) -> Vec<Finding> {
    let check = |what: &str| format!("{} {what}", printable(name));
    let found = Interface::named(name, devices);
    if attached.is_some_and(|theirs| !found.as_ref().is_ok_and(|ours| ours.device.mac.to_string() == theirs.mac)) {
        let fix = "run `doctor` there, with `nsenter --net`";
        return vec![Finding::warning(&check("interface"), "the agent has it in another network namespace", fix)];
    }
    let interface = match found {
        Ok(interface) => interface,
        Err(error) => {
            return vec![Finding::error(&check("interface"), error.to_string(), "name an interface of the forwarder")];
        }
    };
    let likely_mode = match interface.has_header {
        false => Mode::Tc,
        true if interface.has_native_xdp() && !interface.prefers_generic() => Mode::Native,
        true => Mode::Generic,
    };
    let mode = attached.map_or(likely_mode, |it| it.mode);
    let others = interface.other_tc_programs();
    let is_ours = pins.is_attached_to(interface.device.index);
    let xdp_tx_obstacle = attached.map_or_else(|| interface.xdp_tx_obstacle(mode), |it| it.xdp_tx_obstacle.clone());
    let mut findings = vec![
        match mode {
            Mode::Generic if !interface.has_native_xdp() => Finding::warning(
                &check("driver"),
                "it has no XDP of its own, so ndn-xdp runs in the slower generic mode, which also turns its GRO off",
                "for a bridge, a bond or a VLAN, attach to every NIC below it",
            ),
            Mode::Native if interface.is_slowed_by_native_mode() => Finding::warning(
                &check("driver"),
                "in native mode a veth's peer sends single frames, which cuts routed or bridged TCP to a third of its speed or less",
                "run with --mode generic, unless little else than NDN passes through",
            ),
            Mode::Tc => Finding::ok(&check("driver"), "TC alone, which neither tags Data NoCache nor hints Interests"),
            mode => Finding::ok(&check("driver"), format!("{mode} mode")),
        },
        match interface.device.mtu {
            mtu @ ONE_PAGE_MTU.. if mode == Mode::Native && attached.is_none() => Finding::warning(
                &check("MTU"),
                format!("{mtu} needs a driver with multi-buffer XDP; without one, ndn-xdp falls back to generic mode"),
                format!("lower it below {ONE_PAGE_MTU} if `status` shows generic mode"),
            ),
            mtu @ ..1280 if !policy.faces.udp_ports.is_empty() => Finding::warning(
                &check("MTU"),
                format!("{mtu} is too small for IPv6, and cuts replies into many frames"),
                "raise it to 1500",
            ),
            mtu => Finding::ok(&check("MTU"), mtu.to_string()),
        },
        match xdp_tx_obstacle.as_deref().map(|why| why.split_once("; ").unwrap_or((why, ""))) {
            Some((why, "")) => Finding::ok(&check("offload"), format!("{why}, so replies go by TC")),
            Some((why, fix)) => {
                Finding::warning(&check("offload"), format!("{why}, so replies take the slower way by TC"), fix)
            }
            None if mode == Mode::Generic => {
                Finding::ok(&check("offload"), "replies on Ethernet faces can go by XDP_TX")
            }
            None => Finding::ok(&check("offload"), "replies can go by XDP_TX"),
        },
        match (attached, interface.is_occupied(), &others[..]) {
            (None, true, []) if is_ours => Finding::ok(&check("programs"), "a stopped agent's, which `run` takes over"),
            (None, true, _) if !is_ours => Finding::error(
                &check("programs"),
                if interface.has_header { "it already has an XDP program" } else { "it already has an ndn-xdp" },
                "remove it, or name its --instance if it is an ndn-xdp",
            ),
            (.., []) => Finding::ok(&check("programs"), "none in the way"),
            _ => Finding::warning(
                &check("programs"),
                format!("{} also run in TC, and do not see the Interests that we answer", others.join(", ")),
                "remove them, unless that is what you want",
            ),
        },
    ];
    let obstacles = match attached {
        Some(report) => report.obstacles.clone(),
        None => obstacles::of_settings(&interface, devices, together, policy),
    };
    findings.extend(
        obstacles.into_iter().map(|it| Finding::warning(&check("hits"), printable(&it.why), printable(&it.fix))),
    );
    findings
}

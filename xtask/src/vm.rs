//! The data-path tests on Debian's 6.12 kernel, under QEMU.

use std::{
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use anyhow::{Context, Result};

use crate::{
    qemu::{Initramfs, Kernel, Machine},
    setup,
    shell::{Run, cargo, find_program, is_installed, target_dir},
};

const MODULES: &str = "virtio_pci virtio_net veth 8021q bridge bonding wireguard crc32c_generic nf_tables sch_ingress";
const TOOLS: [&str; 8] = ["busybox", "insmod", "ip", "ethtool", "setpriv", "nsenter", "nft", "wg"];
/// Taken along if they are on PATH.
const PEERS: [&str; 2] = ["nfd", "nfdc"];
/// These two need what only a veth does: a peer that must poll, and an MTU above a page with native XDP.
const VETH_ONLY: &str = "--skip xdp_tx_stops_when_the_peer --skip the_mtu_and_the_mac";
const DATA_PATH: &str = "rules:: fragments:: udp:: reliability:: tagging:: prefixes::";
const DEPLOYMENTS: &str = "differential::bond differential::narrow_vlan differential::wireguard";
/// Each kind of link, with the tests that run on it.
const WIRES: [(&str, &[&str]); 3] =
    [("virtio", &[DATA_PATH, "links:: programs::"]), ("vlan", &[DATA_PATH]), ("veth", &[DEPLOYMENTS])];
const LOADER_CACHE: &str = "/etc/ld.so.cache";

pub fn test(filter: Option<&str>) -> Result<()> {
    let kernel = Kernel::find_or_download()?;
    setup::programs(&[("nft", "nftables"), ("strip", "binutils"), ("wg", "wireguard-tools")])?;
    setup::network_tools()?;
    let image = pack(&kernel)?;
    thread::scope(|scope| {
        // The deployments lay their own links, so one machine is enough for them.
        let is_for_deployments = filter.map(|filter| filter.starts_with("differential"));
        let wires = WIRES.into_iter().filter(|wire| is_for_deployments.is_none_or(|it| it == (wire.0 == "veth")));
        let start = |(wire, tests): (&'static str, &[&str])| {
            let tests = filter.map_or_else(|| tests.join(" "), String::from);
            let kernel = &kernel;
            let image = &image;
            scope.spawn(move || boot(kernel, image, wire, &tests))
        };
        let runs: Vec<_> = wires.map(start).collect();
        runs.into_iter().try_for_each(|run| run.join().expect("a run does not panic"))
    })
}

/// Makes the machine's whole file system, and gives the path of its image.
fn pack(kernel: &Kernel) -> Result<PathBuf> {
    let build = ["test", "--locked", "--test", "system", "--no-run"];
    cargo().args(build).run()?;
    let messages = cargo().args(build).arg("--message-format=json").read()?;
    let message = messages.lines().find(|message| message.contains(r#""name":"system""#)).unwrap_or_default();
    let tests = message.split_once(r#""executable":""#).and_then(|(_, rest)| rest.split('"').next());
    let tests = Path::new(tests.context("cargo built no tests")?);
    let binary = target_dir().join("debug/ndn-xdp");

    let files = Initramfs::new("vm", include_str!("vm-init.sh"), kernel, MODULES)?;
    for tool in TOOLS.into_iter().chain(PEERS.into_iter().filter(|peer| is_installed(peer))) {
        files.install(&find_program(tool)?, Path::new("bin").join(tool))?;
    }
    // It tells the loader of libraries outside the usual folders, as NFD's may be.
    files.copy(Path::new(LOADER_CACHE), LOADER_CACHE)?;
    // The tests know the binary by its path on the host.
    Command::new("strip").args([files.install(tests, "bin/tests")?, files.install(&binary, &binary)?]).run()?;
    files.pack()
}

fn boot(kernel: &Kernel, image: &Path, wire: &str, tests: &str) -> Result<()> {
    // The machine's clock counts instructions, so the tests' time limits hold however slow the emulation is.
    let mut hardware = String::from("-icount shift=0");
    for port in ["near", "far"] {
        // A hub joins the two NICs to each other and to nothing else. Neither filters what it receives.
        hardware += &format!(" -netdev hubport,id={port},hubid=0");
        hardware += &format!(" -device virtio-net-pci,netdev={port},ctrl_vlan=off,ctrl_rx=off,romfile=");
    }
    let command_line = &format!("NDN_XDP_WIRE={wire} -- {VETH_ONLY} {tests}");
    Machine { name: wire, kernel, image, hardware: &hardware, command_line, time_limit: "3h" }.boot()
}

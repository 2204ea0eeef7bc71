//! The data-path tests on Debian's 6.12 kernel, under QEMU.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context, Result, ensure};

use crate::{
    setup,
    shell::{Run, cache_dir, cargo, find_program, is_installed, target_dir},
};

const KERNEL_PACKAGE: &str = "linux-image-6.12-amd64";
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
const PASSED: &str = "vm-test: passed";

pub fn test(filter: Option<&str>) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the virtual machine runs this host's programs, so the host must be x86-64");
    setup::programs(&[("qemu-system-x86_64", "qemu-system-x86"), ("busybox", "busybox-static"), ("cpio", "cpio")])?;
    setup::programs(&[("modprobe", "kmod"), ("nft", "nftables"), ("strip", "binutils"), ("wg", "wireguard-tools")])?;
    setup::network_tools()?;
    let kernel = Kernel::find_or_download()?;
    let image = pack(&kernel)?;
    thread::scope(|scope| {
        // The deployments lay their own links, so one machine is enough for them.
        let is_for_deployments = filter.map(|filter| filter.starts_with("differential"));
        let wires = WIRES.into_iter().filter(|wire| is_for_deployments.is_none_or(|it| it == (wire.0 == "veth")));
        let start = |(wire, tests): (&'static str, &[&str])| {
            let tests = filter.map_or_else(|| tests.join(" "), String::from);
            let (kernel, image) = (&kernel, &image);
            scope.spawn(move || boot(kernel, image, wire, &tests))
        };
        let runs: Vec<_> = wires.map(start).collect();
        runs.into_iter().try_for_each(|run| run.join().expect("a run does not panic"))
    })
}

/// A kernel package that is unpacked, never installed.
struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    fn find_or_download() -> Result<Self> {
        let needs = Command::new("apt-cache").args(["depends", KERNEL_PACKAGE]).read().unwrap_or_default();
        let release = needs.split_whitespace().skip(1).find_map(|word| word.strip_prefix("linux-image-"));
        let release = release.with_context(|| format!("apt knows no {KERNEL_PACKAGE}; Debian 12 has it"))?.to_owned();
        let root = cache_dir().join(format!("linux-{release}"));
        if !root.join(format!("lib/modules/{release}/modules.dep")).exists() {
            fs::create_dir_all(&root)?;
            let script =
                r#"apt-get download "linux-image-$0" && dpkg-deb -x ./*.deb . && rm ./*.deb && "$1" -b . "$0""#;
            Command::new("sh").args(["-c", script, &release]).arg(find_program("depmod")?).current_dir(&root).run()?;
        }
        Ok(Self { root, release })
    }

    /// In the order to load them. Those that are built in are left out.
    fn modules(&self) -> Result<Vec<PathBuf>> {
        let mut modprobe = Command::new(find_program("modprobe")?);
        modprobe.args(["--show-depends", "--all", "--set-version", &self.release, "--dirname"]).arg(&self.root);
        let mut modules = Vec::new();
        for path in modprobe.args(MODULES.split(' ')).read()?.lines().filter_map(|line| line.strip_prefix("insmod ")) {
            // This host's options for the module may follow.
            let path = PathBuf::from(path.split_whitespace().next().unwrap_or_default());
            if !modules.contains(&path) {
                modules.push(path);
            }
        }
        Ok(modules)
    }
}

/// Makes the machine's whole file system, and gives the path of its image.
fn pack(kernel: &Kernel) -> Result<PathBuf> {
    let build = ["test", "--locked", "--test", "system", "--no-run"];
    cargo().args(build).run()?;
    let messages = cargo().args(build).arg("--message-format=json").read()?;
    let message = messages.lines().find(|message| message.contains(r#""name":"system""#)).unwrap_or_default();
    let tests = message.split_once(r#""executable":""#).and_then(|(_, rest)| rest.split('"').next());
    let (tests, binary) = (Path::new(tests.context("cargo built no tests")?), target_dir().join("debug/ndn-xdp"));

    let root = target_dir().join("vm");
    if root.exists() {
        fs::remove_dir_all(&root)?;
    }
    let copy = |from: &Path, to: &Path| -> Result<PathBuf> {
        let to = root.join(to.strip_prefix("/").unwrap_or(to));
        fs::create_dir_all(to.parent().context("a file has a folder")?)?;
        fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
        Ok(to)
    };
    let install = |from: &Path, to: &Path| -> Result<PathBuf> {
        let libraries = Command::new("ldd").arg(from).read().unwrap_or_default();
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
            copy(library, library)?;
        }
        copy(from, to)
    };
    for tool in TOOLS.into_iter().chain(PEERS.into_iter().filter(|peer| is_installed(peer))) {
        install(&find_program(tool)?, &Path::new("bin").join(tool))?;
    }
    // It tells the loader of libraries outside the usual folders, as NFD's may be.
    copy(Path::new(LOADER_CACHE), Path::new(LOADER_CACHE))?;
    // The tests know the binary by its path on the host.
    Command::new("strip").args([install(tests, Path::new("bin/tests"))?, install(&binary, &binary)?]).run()?;
    for (number, module) in kernel.modules()?.iter().enumerate() {
        copy(module, Path::new(&format!("modules/{number:02}-{}", module.file_name().unwrap_or_default().display())))?;
    }
    fs::write(root.join("init"), include_str!("vm-init.sh"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    Command::new("sh").args(["-c", "find . | cpio --quiet -o -H newc -R 0:0 > ../vm.cpio"]).current_dir(&root).run()?;
    Ok(target_dir().join("vm.cpio"))
}

fn boot(kernel: &Kernel, image: &Path, wire: &str, tests: &str) -> Result<()> {
    let mut qemu = Command::new("qemu-system-x86_64");
    // The machine's clock counts instructions, so the tests' time limits hold however slow the emulation is.
    qemu.args("-nodefaults -display none -serial stdio -no-reboot -m 3G -cpu max -icount shift=0".split(' '));
    for port in ["near", "far"] {
        // A hub joins the two NICs to each other and to nothing else. Neither filters what it receives.
        qemu.args(["-netdev", &format!("hubport,id={port},hubid=0")]);
        qemu.args(["-device", &format!("virtio-net-pci,netdev={port},ctrl_vlan=off,ctrl_rx=off,romfile=")]);
    }
    qemu.arg("-kernel").arg(kernel.root.join(format!("boot/vmlinuz-{}", kernel.release))).arg("-initrd").arg(image);
    qemu.arg("-append").arg(format!("console=ttyS0 quiet panic=-1 NDN_XDP_WIRE={wire} -- {VETH_ONLY} {tests}"));
    let mut machine = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let mut has_passed = false;
    for line in BufReader::new(machine.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        println!("{wire}: {line}");
        has_passed |= line == PASSED;
    }
    machine.wait()?;
    ensure!(has_passed, "the tests on {wire} failed");
    Ok(())
}

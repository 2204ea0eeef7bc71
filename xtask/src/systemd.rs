//! The Debian package under a real systemd, in a virtual machine. `systemd-checks.sh` has the checks.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::{
    package,
    qemu::{Initramfs, Kernel, Machine},
    setup,
    shell::{Run, as_root, cache_dir, find_program},
};

const SUITE: &str = "bookworm";
/// What the machine has besides Debian's essential packages.
const PACKAGES: &str = "systemd,iproute2,socat";
const MODULES: &str = "autofs4 veth sch_ingress";
/// systemd runs the checks once the system is up, and then turns the machine off.
const COMMAND_LINE: &str = "systemd.show_status=no systemd.run=/root/checks.sh \
                            systemd.run_success_action=poweroff-immediate systemd.run_failure_action=poweroff-immediate";

pub fn test() -> Result<()> {
    let kernel = &Kernel::find_or_download()?;
    let package = match env::var_os("NDN_XDP_BINARY") {
        Some(binary) => package::of_binary(Path::new(&binary))?,
        None => package::build()?,
    };
    let files = Initramfs::new("vm-systemd", include_str!("systemd-init.sh"), kernel, MODULES)?;
    for tool in ["busybox", "insmod"] {
        files.install(&find_program(tool)?, Path::new("bin").join(tool))?;
    }
    files.copy(&find_or_bootstrap_debian()?, "debian.tar")?;
    files.copy(&package, "payload/ndn-xdp.deb")?;
    files.script(include_str!("systemd-checks.sh"), "payload/checks.sh")?;
    let image = &files.pack()?;
    Machine { name: "systemd", kernel, image, hardware: "", command_line: COMMAND_LINE, time_limit: "20m" }.boot()
}

/// Gives the path of a tar file of a small Debian system, from the mirror that this host uses.
fn find_or_bootstrap_debian() -> Result<PathBuf> {
    let archive = cache_dir().join(format!("{SUITE}-{}.tar", hex::encode(&Sha256::digest(PACKAGES)[..4])));
    if archive.exists() {
        return Ok(archive);
    }
    setup::programs(&[("mmdebstrap", "mmdebstrap")])?;
    let mut apt = Command::new("apt-get");
    apt.args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian", &format!("Codename: {SUITE}")]);
    let mirrors = apt.read()?;
    let mirror = mirrors.lines().next().with_context(|| format!("apt has no source for Debian {SUITE}; add one"))?;

    let unfinished = archive.with_extension("part");
    let mut bootstrap = as_root("timeout");
    bootstrap.args(["--foreground", "20m", "mmdebstrap", "--variant=essential", "--include", PACKAGES]);
    // This host's settings may be needed to reach the mirror.
    bootstrap.arg(r#"--setup-hook=apt-config dump Acquire > "$1/etc/apt/apt.conf.d/99host""#);
    bootstrap.arg(r#"--customize-hook=rm "$1/etc/apt/apt.conf.d/99host""#);
    bootstrap.args([SUITE, "-", mirror]).stdout(fs::File::create(&unfinished)?).run()?;
    fs::rename(unfinished, &archive)?;
    Ok(archive)
}

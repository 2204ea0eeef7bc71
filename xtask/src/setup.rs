//! Installing what the demo and the tests need, and only what is missing.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, as_root, cache_dir, cargo, is_installed, workspace};

/// Installs Debian packages. It fails rather than remove one that conflicts.
pub fn apt(packages: &[&str]) -> Result<()> {
    let list = packages.join(" ");
    ensure!(is_installed("apt-get"), "install these with your package manager, then try again: {list}");
    eprintln!("installing {list}");
    as_root("apt-get").args(["update", "-qq"]).run()?;
    as_root("DEBIAN_FRONTEND=noninteractive")
        .args(["apt-get", "install", "-qq", "--yes", "--no-remove", "--no-install-recommends"])
        .args(packages)
        .run()
        .with_context(|| format!("cannot install {list}"))
}

/// Takes pairs of a program and the package that has it.
pub fn programs(needed: &[(&str, &str)]) -> Result<()> {
    let missing: Vec<&str> =
        needed.iter().filter(|(program, _)| !is_installed(program)).map(|&(_, package)| package).collect();
    if missing.is_empty() { Ok(()) } else { apt(&missing) }
}

pub fn network_tools() -> Result<()> {
    programs(&[
        ("ip", "iproute2"),
        ("ethtool", "ethtool"),
        ("xz", "xz-utils"),
        ("zstd", "zstd"),
        ("bzip2", "bzip2"),
        ("nats-server", "nats-server"),
    ])
}

pub fn linters() -> Result<()> {
    for (command, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if cargo().args([command, "--version"]).read().is_err() {
            Command::new("rustup").args(["component", "add", component]).run()?;
        }
    }
    Ok(())
}

/// Installs the programs that the tests run beside ours, and gives the folder that holds python-ndn and NDNts.
pub fn outside_implementations() -> Result<PathBuf> {
    programs(&[("python3", "python3"), ("node", "nodejs"), ("npm", "npm"), ("nft", "nftables")])?;
    programs(&[("prometheus", "prometheus"), ("tmux", "tmux"), ("curl", "curl")])?;
    let folder = cache_dir().join("outside");
    let manifests = workspace().join("tests/outside");
    let wanted =
        fs::read_to_string(manifests.join("requirements.txt"))? + &fs::read_to_string(manifests.join("package.json"))?;
    let receipt = folder.join("installed");
    if fs::read_to_string(&receipt).is_ok_and(|installed| installed == wanted) {
        return Ok(folder);
    }

    if Command::new("python3").args(["-c", "import ensurepip"]).read().is_err() {
        apt(&["python3-venv"])?;
    }
    Command::new("python3").args(["-m", "venv"]).arg(folder.join("venv")).run()?;
    Command::new(folder.join("venv/bin/pip"))
        .args(["install", "--quiet", "-r"])
        .arg(manifests.join("requirements.txt"))
        .run()?;
    fs::copy(manifests.join("package.json"), folder.join("package.json"))?;
    Command::new("npm").args(["install", "--silent", "--no-audit", "--no-fund"]).current_dir(&folder).run()?;
    fs::write(receipt, wanted)?;
    Ok(folder)
}

//! `cargo xtask`: each command installs what it needs, then does its job.

mod bpf;
mod fuzz;
mod package;
mod qemu;
mod released;
mod setup;
mod shell;
mod skipped;
mod systemd;
mod vm;

use std::{env, path::Path, process::Command};

use anyhow::{Result, ensure};
use clap::Parser;

use crate::{
    shell::{Run, as_root, cargo, target_dir},
    skipped::Skipped,
};

#[derive(Parser)]
enum Task {
    /// Build ndn-xdp and run its demo
    Demo {
        /// Show five routers under one controller
        #[arg(long)]
        network: bool,
    },
    /// Check formatting, lints and the committed BPF object, then run every test
    Test {
        /// Skip the checks, and run only the tests whose names contain this
        filter: Option<String>,
    },
    /// Run the data-path tests on Debian's 6.12 kernel under QEMU, on virtio-net, VLANs, bonds and WireGuard,
    /// and the package under systemd
    VmTest {
        /// Run only the tests whose names contain this; `systemd` runs only the package
        filter: Option<String>,
    },
    /// Abuse an agent for 15 minutes, and watch its memory
    Soak,
    /// Fuzz the parsers, one after another
    Fuzz {
        /// Fuzz only this one
        #[arg(value_parser = fuzz::TARGETS)]
        target: Option<String>,
        /// How long each runs
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
    /// Build a Debian package
    Package,
    /// Rebuild the committed BPF object
    Bpf,
}

fn main() -> Result<()> {
    env::set_current_dir(shell::workspace())?;
    match Task::parse() {
        Task::Demo { network } => demo(network),
        Task::Test { filter } => test(filter),
        Task::VmTest { filter } => vm_test(filter.as_deref()),
        Task::Soak => setup::network_tools().and_then(|()| cargo_test().args(["--", "--ignored", "soak::"]).run()),
        Task::Fuzz { target, seconds } => fuzz::run(target.as_deref(), seconds),
        Task::Package => package::build().map(|package| println!("{}", package.display())),
        Task::Bpf => bpf::Toolchain::find_or_install()?.update_object(),
    }
}

fn demo(network: bool) -> Result<()> {
    setup::network_tools()?;
    cargo().args(["build", "--release", "--locked"]).run()?;
    as_root(target_dir().join("release/ndn-xdp"))
        .arg("demo")
        .args(network.then_some("--network"))
        .replace_this_process()
}

fn test(filter: Option<String>) -> Result<()> {
    let mut skipped = Skipped::begin()?;
    // Only Debian's packages can be installed for the user. Elsewhere a test that lacks its tool says so.
    skipped.unless_ci("installing the tests' tools", setup::network_tools())?;
    let outside = skipped.unless_ci("installing python-ndn and NDNts", setup::outside_implementations())?;
    if filter.is_none() {
        setup::linters()?;
        check_formatting()?;
        check_core_dependencies()?;
        cargo().args(["clippy", "--locked", "--workspace", "--all-targets", "--", "-Dwarnings"]).run()?;
        outside.as_deref().map(check_python_types).transpose()?;
        bpf::check_stamp()?;
        if let Some(toolchain) =
            skipped.unless_ci("linting and rebuilding the BPF object", bpf::Toolchain::find_or_install())?
        {
            toolchain.lint()?;
            toolchain.check_object()?;
        }
    }
    let released = released::find_or_build()?.map(|binary| ("NDN_XDP_RELEASED", binary));
    let mut tests = cargo_test();
    tests.envs(outside.map(|folder| ("NDN_XDP_OUTSIDE", folder))).envs(released).env("NDN_XDP_SKIPPED", skipped.file());
    let result = tests.args(filter).run();
    skipped.print()?;
    result
}

fn vm_test(filter: Option<&str>) -> Result<()> {
    match filter {
        Some("systemd") => systemd::test(),
        Some(_) => vm::test(filter),
        // One after the other, as systemd's time limits go by the host's clock. A failure does not skip the second.
        None => systemd::test().and(vm::test(None)),
    }
}

/// `cargo fmt` does not find the modules that a macro declares, which the admission policies are.
fn check_formatting() -> Result<()> {
    cargo().args(["fmt", "--all", "--check"]).run()?;
    let entries = std::fs::read_dir("ndn-xdp-core/src/defence/pollution")?.flatten().map(|entry| entry.path());
    let modules = entries.map(|path| if path.is_dir() { path.join("mod.rs") } else { path });
    Command::new("rustfmt").args(["--check", "--edition", "2024"]).args(modules).run()
}

/// Core's `clippy.toml` keeps I/O out of its own source. This keeps out the crates that would do it instead.
fn check_core_dependencies() -> Result<()> {
    let tree =
        cargo().args(["tree", "--locked", "--package=ndn-xdp-core", "--edges=normal", "--prefix=none"]).read()?;
    for name in tree.lines().filter_map(|line| line.split(' ').next()) {
        ensure!(!["tokio", "mio", "aya", "nix"].contains(&name), "ndn-xdp-core must not depend on {name}");
    }
    Ok(())
}

/// Of the class for Mini-NDN, which we ship. Mininet and Mini-NDN have no types, and need not be installed.
fn check_python_types(outside: &Path) -> Result<()> {
    Command::new(outside.join("venv/bin/mypy"))
        .args(["--strict", "--ignore-missing-imports", "--allow-subclassing-any", "--cache-dir"])
        .arg(target_dir().join("mypy"))
        .arg("ndn-xdp/minindn")
        .run()
}

fn cargo_test() -> Command {
    let mut tests = cargo();
    tests.args(["test", "--locked", "--no-fail-fast"]);
    if !shell::is_root() {
        // Only the test binaries run as root, so the build folder stays the user's.
        let path = shell::path_with_sbin();
        let runner = format!(r#"target.'cfg(unix)'.runner = ["sudo", "-E", "env", {:?}]"#, format!("PATH={path}"));
        tests.args(["--config", &runner]);
    }
    // The tests take turns among themselves, and those that wait must not keep others from starting.
    tests.env("RUST_TEST_THREADS", "512").env("PATH", shell::path_with_sbin());
    tests
}

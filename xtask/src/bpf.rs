//! Building the BPF object, and checking that the committed one is the one its sources give.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::{
    setup,
    shell::{Run, cache_dir, cargo, target_dir, workspace},
};

/// Each binary of the BPF crate, and where its object is committed.
const OBJECTS: [(&str, &str); 2] =
    [("ndn-xdp-ebpf", "ndn-xdp/bpf/ndn-xdp.o"), ("baselines", "ndn-xdp-lab/baselines.o")];
const STAMP: &str = "ndn-xdp/bpf/stamp";
const SOURCES: [&str; 3] = ["ndn-xdp-common/src", "ndn-xdp-ebpf", "xtask/src/bpf.rs"];
const ADVICE: &str = "run `cargo xtask bpf` and commit the result";
const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";
const DEBIAN_LLVM: &str = "/usr/lib/llvm-22/bin";
const DEBIAN_PACKAGES: [&str; 5] =
    ["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy", "llvm-22", "llvm-22-dev"];

pub enum Toolchain {
    /// Debian's compiler, which ships `core` for BPF. The committed object comes from this one.
    Debian,
    /// rustup's nightly with `rust-src`, and the `bpf-linker` and `llvm-strip` on PATH.
    Nightly,
}

impl Toolchain {
    pub fn find_or_install() -> Result<Self> {
        let is_installed = |package: &&str| {
            let status = Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}", package]).read();
            status.is_ok_and(|status| status == "installed")
        };
        if !DEBIAN_PACKAGES.iter().all(is_installed) {
            let components = Command::new("rustup")
                .args(["component", "list", "--installed", "--toolchain=nightly"])
                .env("RUSTUP_AUTO_INSTALL", "0")
                .read();
            if components.is_ok_and(|list| list.contains("rust-src"))
                && Command::new("bpf-linker").arg("--version").read().is_ok()
            {
                return Ok(Self::Nightly);
            }
            setup::apt(&DEBIAN_PACKAGES).context(
                "the BPF programs need either Debian 12's rustc-web, or llvm-strip, bpf-linker and \
                 `rustup toolchain install nightly --component rust-src,clippy`",
            )?;
        }
        if !linker_root().join("bin/bpf-linker").exists() {
            cargo()
                .args(["install", "bpf-linker", "--version", LINKER_VERSION, "--locked"])
                .args(["--no-default-features", "--features", "llvm-22", "--root"])
                .arg(linker_root())
                .env("PATH", debian_path())
                .run()?;
        }
        Ok(Self::Debian)
    }

    /// Cargo, set up to run `action` on the BPF crate.
    fn cargo(&self, action: &str) -> Command {
        let mut command;
        match self {
            Self::Debian => {
                command = cargo();
                command.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1").env("PATH", debian_path());
                command.arg(if action == "clippy" { "check" } else { action });
                if action == "clippy" {
                    // `cargo clippy` would take rustup's driver, which has no `core` for BPF.
                    command.env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver").env("CLIPPY_ARGS", "-Dwarnings");
                }
            }
            Self::Nightly => {
                command = Command::new("rustup");
                command.args(["run", "nightly", "cargo", action, "-Zbuild-std=core"]).env_remove("RUSTC");
            }
        }
        let mut flags = vec!["-Clink-arg=--btf".to_owned(), "-Ctarget-cpu=v3".to_owned(), "-Dwarnings".to_owned()];
        // Without this, zeroing or moving even a small struct calls a byte loop.
        flags.push("-Clink-arg=--disable-expand-memcpy-in-order".to_owned());
        // Paths end up in the BTF, so they must not depend on the machine.
        flags.push(format!("--remap-path-prefix={}=.", workspace().display()));
        let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
        let registries = home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
        for registry in registries.into_iter().flatten().flatten() {
            flags.push(format!("--remap-path-prefix={}=crates", registry.path().display()));
        }
        command.args([
            "--locked",
            "--package",
            "ndn-xdp-ebpf",
            "--features",
            "bpf",
            "--profile",
            "bpf",
            "--target",
            TARGET,
        ]);
        command.arg("--target-dir").arg(target_dir().join("ebpf")).env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        // The programs use nothing that depends on the host's architecture.
        command.env("AYA_BPF_TARGET_ARCH", "x86_64");
        command
    }

    fn version(&self) -> Result<String> {
        match self {
            Self::Debian => Ok(format!(
                "{}, bpf-linker {LINKER_VERSION}, LLVM {}",
                Command::new("/usr/bin/rustc").arg("--version").read()?,
                Command::new(Path::new(DEBIAN_LLVM).join("llvm-config")).arg("--version").read()?
            )),
            Self::Nightly => Command::new("rustup").args(["run", "nightly", "rustc", "--version"]).read(),
        }
    }

    pub fn lint(&self) -> Result<()> {
        self.cargo("clippy").run()
    }

    fn build(&self, binary: &str) -> Result<Vec<u8>> {
        self.cargo("build").run()?;
        let built = target_dir().join("ebpf").join(TARGET).join("bpf").join(binary);
        let stripped = built.with_extension("o");
        Command::new("llvm-strip")
            .args(["--strip-debug", "--keep-section=.BTF", "--keep-section=.BTF.ext", "-o"])
            .args([&stripped, &built])
            .env("PATH", debian_path())
            .run()?;
        Ok(fs::read(stripped)?)
    }

    pub fn update_object(&self) -> Result<()> {
        for (binary, object) in OBJECTS {
            fs::write(object, self.build(binary)?)?;
        }
        Ok(fs::write(STAMP, format!("{}\n{}\n", sources_hash()?, self.version()?))?)
    }

    pub fn check_object(&self) -> Result<()> {
        let compiler = check_stamp()?;
        for (binary, object) in OBJECTS {
            let built = self.build(binary)?;
            if compiler == self.version()? {
                ensure!(built == fs::read(object)?, "{object} differs from what its sources give: {ADVICE}");
            } else {
                eprintln!("{object} comes from another compiler ({compiler}), so its bytes were not compared");
            }
        }
        Ok(())
    }
}

/// Checks that the committed objects were built from these sources, which needs no toolchain. Gives their compiler.
pub fn check_stamp() -> Result<String> {
    let stamp = fs::read_to_string(STAMP)?;
    let (sources, compiler) = stamp.trim().split_once('\n').with_context(|| format!("{STAMP} is damaged: {ADVICE}"))?;
    ensure!(sources == sources_hash()?, "the BPF objects are older than their sources: {ADVICE}");
    Ok(compiler.into())
}

fn linker_root() -> PathBuf {
    cache_dir().join(format!("bpf-linker-{LINKER_VERSION}"))
}

fn debian_path() -> String {
    format!("{}/bin:{DEBIAN_LLVM}:{}", linker_root().display(), env::var("PATH").unwrap_or_default())
}

fn sources_hash() -> Result<String> {
    fn absorb(path: &Path, hash: &mut Sha256) -> Result<()> {
        if path.is_dir() {
            let mut children: Vec<PathBuf> = fs::read_dir(path)?.flatten().map(|entry| entry.path()).collect();
            children.sort();
            return children.iter().try_for_each(|child| absorb(child, hash));
        }
        if path.extension().is_some_and(|extension| extension == "rs") {
            hash.update(path.as_os_str().as_encoded_bytes());
            hash.update(fs::read(path)?);
        }
        Ok(())
    }
    let mut hash = Sha256::new();
    SOURCES.iter().try_for_each(|source| absorb(Path::new(source), &mut hash))?;
    Ok(hex::encode(hash.finalize()))
}

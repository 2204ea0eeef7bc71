//! Running other programs.

use std::{
    env,
    ffi::OsStr,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies in the workspace")
}

pub fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Where tools that we install are kept, outside any one checkout.
pub fn cache_dir() -> PathBuf {
    let in_home = || env::home_dir().map(|home| home.join(".cache"));
    env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(in_home).unwrap_or_else(target_dir).join("ndn-xdp")
}

pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` set these to describe xtask. ring's build script watches them, so with them a plain `cargo test`
    // and ours would each rebuild what the other built.
    let describes_xtask = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(describes_xtask)) {
        cargo.env_remove(name);
    }
    cargo
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// PATH, and the folders that only root has on it.
pub fn path_with_sbin() -> String {
    format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default())
}

pub fn find_program(program: &str) -> Result<PathBuf> {
    let found = env::split_paths(&path_with_sbin()).map(|folder| folder.join(program)).find(|path| path.is_file());
    found.with_context(|| format!("{program} is not installed"))
}

pub fn is_installed(program: &str) -> bool {
    find_program(program).is_ok()
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    if !is_root() {
        command.arg("env");
    }
    command.arg(format!("PATH={}", path_with_sbin())).arg(program);
    command
}

/// Without its environment, which would bury it.
fn words(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub trait Run {
    fn run(&mut self) -> Result<()>;
    /// Runs quietly and gives the standard output.
    fn read(&mut self) -> Result<String>;
    /// So that Ctrl-C reaches the program alone, and the prompt returns only once it has cleaned up.
    fn replace_this_process(&mut self) -> Result<()>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start {:?}", self.get_program()))?;
        ensure!(status.success(), "`{}` failed ({status})", words(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::null()).output().with_context(|| format!("cannot start {self:?}"))?;
        ensure!(output.status.success(), "{self:?} failed ({})", output.status);
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    fn replace_this_process(&mut self) -> Result<()> {
        Err(self.exec()).with_context(|| format!("cannot start {self:?}"))
    }
}

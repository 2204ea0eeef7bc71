//! The first release, whose pinned maps the tests have the current binary adopt.

use std::{fs, path::PathBuf, process::Command};

use anyhow::Result;

use crate::shell::{Run, cache_dir, cargo, target_dir};

const COMMIT: &str = "b6478ee";

/// Gives nothing in a checkout without that history.
pub fn find_or_build() -> Result<Option<PathBuf>> {
    let binary = cache_dir().join(format!("ndn-xdp-{COMMIT}"));
    if binary.exists() {
        return Ok(Some(binary));
    }
    if Command::new("git").args(["cat-file", "-e", COMMIT]).read().is_err() {
        return Ok(None);
    }
    let source = cache_dir().join(format!("source-{COMMIT}"));
    fs::create_dir_all(&source)?;
    Command::new("sh").args(["-c", r#"git archive "$0" | tar -x -C "$1""#, COMMIT]).arg(&source).run()?;
    // It shares our built dependencies. Its own crates have another profile, so cargo keeps them apart from ours.
    let mut build = cargo();
    build.args(["build", "--locked", "--config", "profile.dev.opt-level=0", "--config", "profile.dev.debug=false"]);
    build.arg("--target-dir").arg(target_dir()).current_dir(&source).run()?;
    fs::copy(target_dir().join("debug/ndn-xdp"), &binary)?;
    fs::remove_dir_all(&source)?;
    Ok(Some(binary))
}

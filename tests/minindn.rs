//! The application class for Mini-NDN, through its example.

use std::{env, path::Path, process::Command};

use crate::{outside::output, support::*};

/// It names a module inside the package, as our own folder `minindn` would pass for the package itself.
fn is_installed() -> bool {
    let import = Command::new("python3").args(["-c", "import minindn.minindn"]).output();
    import.is_ok_and(|import| import.status.success())
}

#[test]
fn the_minindn_example_has_its_second_fetch_answered_by_us() {
    needs_nfd!();
    if !is_installed() {
        return announce_skip("python3 cannot import Mini-NDN");
    }
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(binary().canonicalize().unwrap(), folder.path().join("ndn-xdp")).unwrap();
    let path = format!("{}:{}", folder.path().display(), env::var("PATH").unwrap());
    // In a network namespace of its own, Mininet cannot raise the host's socket buffers under the other tests.
    let printed = output(
        Command::new("unshare")
            .args(["--net", "python3", "-B"])
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("minindn/example.py"))
            .arg("--work-dir")
            .arg(folder.path())
            .env("PATH", path),
    );
    assert!(printed.contains("second fetch: "), "{printed}");
}

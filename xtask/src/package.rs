//! The Debian package.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::shell::{Run, cargo, target_dir};

const PLAIN: u32 = 0o644;
const PROGRAM: u32 = 0o755;
/// Each file of the project, with its place in the package.
const FILES: [(&str, &str, u32); 12] = [
    ("ndn-xdp/packaging/ndn-xdp.service", "lib/systemd/system/ndn-xdp.service", PLAIN),
    ("ndn-xdp/packaging/default", "etc/default/ndn-xdp", PLAIN),
    ("ndn-xdp/policies/default.toml", "etc/ndn-xdp/policy.toml", PLAIN),
    ("ndn-xdp/packaging/postinst", "DEBIAN/postinst", PROGRAM),
    ("ndn-xdp/packaging/prerm", "DEBIAN/prerm", PROGRAM),
    ("ndn-xdp/packaging/postrm", "DEBIAN/postrm", PROGRAM),
    ("ndn-xdp/policies/testbed.toml", "usr/share/ndn-xdp/testbed.toml", PLAIN),
    ("ndn-xdp/monitoring/alerts.yml", "usr/share/ndn-xdp/alerts.yml", PLAIN),
    ("ndn-xdp/monitoring/dashboard.json", "usr/share/ndn-xdp/dashboard.json", PLAIN),
    ("ndn-xdp/minindn/ndn_xdp.py", "usr/share/ndn-xdp/ndn_xdp.py", PLAIN),
    ("ndn-xdp/minindn/example.py", "usr/share/ndn-xdp/example.py", PLAIN),
    ("LICENSE", "usr/share/doc/ndn-xdp/copyright", PLAIN),
];
/// Each command of the binary whose output is a file of the package.
const GENERATED: [(&str, &str); 4] = [
    ("manual", "usr/share/man/man8/ndn-xdp.8"),
    ("completions bash", "usr/share/bash-completion/completions/ndn-xdp"),
    ("completions zsh", "usr/share/zsh/vendor-completions/_ndn-xdp"),
    ("completions fish", "usr/share/fish/vendor_completions.d/ndn-xdp.fish"),
];

/// Gives the path of the .deb.
pub fn build() -> Result<PathBuf> {
    cargo().args(["build", "--release", "--locked"]).run()?;
    of_binary(&target_dir().join("release/ndn-xdp"))
}

/// Packages a binary that is already built, and gives the path of the .deb.
pub fn of_binary(binary: &Path) -> Result<PathBuf> {
    let root = target_dir().join("package");
    if root.exists() {
        fs::remove_dir_all(&root)?;
    }
    let put = |place: &str, bytes: &[u8], mode: u32| -> Result<()> {
        let path = root.join(place);
        fs::create_dir_all(path.parent().context("a file has a folder")?)?;
        fs::write(&path, bytes)?;
        for folder in path.ancestors().skip(1).take_while(|folder| folder.starts_with(&root)) {
            fs::set_permissions(folder, fs::Permissions::from_mode(PROGRAM))?;
        }
        Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
    };
    put("usr/bin/ndn-xdp", &fs::read(binary)?, PROGRAM)?;
    FILES.iter().try_for_each(|&(source, place, mode)| put(place, &fs::read(source)?, mode))?;
    for (arguments, place) in GENERATED {
        put(place, (Command::new(binary).args(arguments.split(' ')).read()? + "\n").as_bytes(), PLAIN)?;
    }
    for page in fs::read_dir("docs")? {
        let page = page?.path();
        let relink = |text: String, file: &(&str, &str, u32)| {
            text.replace(&format!("(../{})", file.0), &format!("(/{})", file.1))
        };
        let text = FILES.iter().fold(fs::read_to_string(&page)?, relink);
        put(&Path::new("usr/share/doc/ndn-xdp").join(&page).to_string_lossy(), text.as_bytes(), PLAIN)?;
    }
    let settings: String =
        FILES.iter().filter(|file| file.1.starts_with("etc/")).map(|file| format!("/{}\n", file.1)).collect();
    put("DEBIAN/conffiles", settings.as_bytes(), PLAIN)?;

    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let libc = Command::new("getconf").arg("GNU_LIBC_VERSION").read()?.replace("glibc ", "");
    let version = env!("CARGO_PKG_VERSION");
    let control = format!(
        "Package: ndn-xdp\nVersion: {version}\nArchitecture: {architecture}\nMaintainer: the ndn-xdp project\nSection: net\n\
         Priority: optional\nDepends: libc6 (>= {libc}), libgcc-s1\nRecommends: iproute2, ethtool\nSuggests: nats-server\n\
         Description: in-kernel cache and attack filter for Named Data Networking routers\n"
    );
    put("DEBIAN/control", control.as_bytes(), PLAIN)?;
    let package = target_dir().join(format!("ndn-xdp_{version}_{architecture}.deb"));
    Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(&root).arg(&package).read()?;
    Ok(package)
}

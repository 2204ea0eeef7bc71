//! A virtual machine on Debian's 6.12 kernel: the kernel, its first file system, and QEMU.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{
    setup,
    shell::{Run, cache_dir, find_program, target_dir},
};

const KERNEL_PACKAGE: &str = "linux-image-6.12-amd64";
/// The line that a machine prints once all its tests have passed.
const PASSED: &str = "vm-test: passed";
/// How `timeout` exits when the time has run out.
const TIMED_OUT: i32 = 124;

/// A kernel package that is unpacked, never installed.
pub struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    /// Also installs the programs that pack and run a machine.
    pub fn find_or_download() -> Result<Self> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "the virtual machine runs this host's programs, so the host must be x86-64"
        );
        setup::programs(&[("qemu-system-x86_64", "qemu-system-x86"), ("busybox", "busybox-static")])?;
        setup::programs(&[("cpio", "cpio"), ("modprobe", "kmod")])?;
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
    fn modules(&self, names: &str) -> Result<Vec<PathBuf>> {
        let mut modprobe = Command::new(find_program("modprobe")?);
        modprobe.args(["--show-depends", "--all", "--set-version", &self.release, "--dirname"]).arg(&self.root);
        let mut modules = Vec::new();
        for path in modprobe.args(names.split(' ')).read()?.lines().filter_map(|line| line.strip_prefix("insmod ")) {
            // This host's options for the module may follow.
            let path = PathBuf::from(path.split_whitespace().next().unwrap_or_default());
            if !modules.contains(&path) {
                modules.push(path);
            }
        }
        Ok(modules)
    }
}

/// The folder that becomes a machine's first file system.
pub struct Initramfs(PathBuf);

impl Initramfs {
    /// Starts with `init` as the first process, and `modules` in /modules, where they sort in the order to load them.
    pub fn new(name: &str, init: &str, kernel: &Kernel, modules: &str) -> Result<Self> {
        let files = Self(target_dir().join(name));
        if files.0.exists() {
            fs::remove_dir_all(&files.0)?;
        }
        files.script(init, "init")?;
        for (number, module) in kernel.modules(modules)?.iter().enumerate() {
            files.copy(module, format!("modules/{number:02}-{}", module.file_name().unwrap_or_default().display()))?;
        }
        Ok(files)
    }

    /// Gives the host's path for a path in the machine, and makes its folder.
    fn place(&self, path: &Path) -> Result<PathBuf> {
        let path = self.0.join(path.strip_prefix("/").unwrap_or(path));
        fs::create_dir_all(path.parent().context("a file has a folder")?)?;
        Ok(path)
    }

    pub fn script(&self, text: &str, to: impl AsRef<Path>) -> Result<()> {
        let to = self.place(to.as_ref())?;
        fs::write(&to, text)?;
        Ok(fs::set_permissions(to, fs::Permissions::from_mode(0o755))?)
    }

    /// Gives the path of the copy on the host.
    pub fn copy(&self, from: &Path, to: impl AsRef<Path>) -> Result<PathBuf> {
        let to = self.place(to.as_ref())?;
        fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
        Ok(to)
    }

    /// Copies a program with its libraries.
    pub fn install(&self, from: &Path, to: impl AsRef<Path>) -> Result<PathBuf> {
        let libraries = Command::new("ldd").arg(from).read().unwrap_or_default();
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
            self.copy(library, library)?;
        }
        self.copy(from, to)
    }

    /// Gives the path of the image.
    pub fn pack(self) -> Result<PathBuf> {
        let image = self.0.with_extension("cpio");
        let script = r#"find . | cpio --quiet -o -H newc -R 0:0 > "$0""#;
        Command::new("sh").args(["-c", script]).arg(&image).current_dir(&self.0).run()?;
        Ok(image)
    }
}

pub struct Machine<'a> {
    /// Starts each line of its output.
    pub name: &'a str,
    pub kernel: &'a Kernel,
    pub image: &'a Path,
    /// More arguments for QEMU.
    pub hardware: &'a str,
    /// The end of the kernel's command line.
    pub command_line: &'a str,
    /// By the host's clock, in the notation of `timeout`.
    pub time_limit: &'a str,
}

impl Machine<'_> {
    /// Prints the console until the machine is off, and fails unless its tests passed.
    pub fn boot(&self) -> Result<()> {
        let Self { name, kernel, image, hardware, command_line, time_limit } = self;
        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", time_limit, "qemu-system-x86_64"]);
        qemu.args("-nodefaults -display none -serial stdio -no-reboot -m 3G -cpu max".split(' '));
        qemu.args(hardware.split_whitespace());
        qemu.arg("-kernel").arg(kernel.root.join(format!("boot/vmlinuz-{}", kernel.release)));
        qemu.arg("-initrd").arg(image);
        qemu.arg("-append").arg(format!("console=ttyS0 quiet panic=-1 {command_line}"));
        let mut machine = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
        let mut has_passed = false;
        for line in BufReader::new(machine.stdout.take().context("QEMU has no output")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            println!("{name}: {line}");
            has_passed |= line == PASSED;
        }
        ensure!(machine.wait()?.code() != Some(TIMED_OUT), "the tests on {name} did not end within {time_limit}");
        ensure!(has_passed, "the tests on {name} failed");
        Ok(())
    }
}

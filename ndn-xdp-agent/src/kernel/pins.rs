//! An instance's folder in the BPF file system, which keeps its programs attached while no agent runs.
//!
//! It holds `links/NETNS-IFINDEX-ROLE`, and the programs and maps under `current/`. Their successors
//! are put in `next/`, which takes its place once the links have been switched.

use std::{
    ffi::CString,
    fs, io,
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::{
            ffi::OsStrExt,
            fs::{DirBuilderExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
};

use nix::{
    errno::Errno,
    fcntl::{AT_FDCWD, RenameFlags, renameat2},
    libc,
    sys::statfs::{BPF_FS_MAGIC, statfs},
};

use super::{Doing, Result};

pub const BPF_FS: &str = "/sys/fs/bpf";

#[derive(Clone)]
pub struct Pins(PathBuf);

pub fn is_bpf_fs_mounted() -> bool {
    statfs(BPF_FS).is_ok_and(|info| info.filesystem_type() == BPF_FS_MAGIC)
}

pub(super) fn netns() -> u64 {
    fs::metadata("/proc/thread-self/ns/net").map_or(0, |netns| netns.ino())
}

fn mount_bpf_fs() -> io::Result<()> {
    let kind = c"bpf".as_ptr();
    let target = CString::new(BPF_FS)?;
    let flags = libc::MS_NOSUID | libc::MS_NODEV | libc::MS_NOEXEC;
    // SAFETY: each pointer is to a string that ends in a zero.
    Errno::result(unsafe { libc::mount(kind, target.as_ptr(), kind, flags, c"mode=700".as_ptr().cast()) })?;
    Ok(())
}

fn make_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn remove_folder(path: &Path) -> io::Result<()> {
    fs::remove_dir_all(path).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl Pins {
    pub fn of(instance: &str) -> Self {
        // The file system allows no dot in a name.
        Self(Path::new(BPF_FS).join("ndn-xdp").join(instance.replace('.', "+")))
    }

    /// Mounts the file system if it must. Two agents must not do so at once.
    pub fn prepare(&self) -> Result<()> {
        if !is_bpf_fs_mounted() {
            mount_bpf_fs().doing(&format!("mount {BPF_FS}"))?;
        }
        // Where anyone may write to the file system, another user could have made the folder first.
        let shared = self.0.parent().unwrap_or(&self.0);
        let is_ours = |owner: u32| owner == 0 || owner == nix::unistd::geteuid().as_raw();
        let check = || {
            if is_ours(fs::symlink_metadata(shared)?.uid()) {
                Ok(())
            } else {
                Err(io::Error::other("another user owns it"))
            }
        };
        make_folder(shared)
            .and_then(|()| check())
            .and_then(|()| make_folder(&self.0.join("links")))
            .doing(&format!("use {}", shared.display()))
    }

    /// Where the maps of the last agent are, if it left any.
    pub(super) fn maps(&self) -> Option<PathBuf> {
        Some(self.0.join("current")).filter(|folder| folder.exists())
    }

    pub(super) fn next(&self) -> PathBuf {
        self.0.join("next")
    }

    pub(super) fn begin_next(&self) -> Result<PathBuf> {
        self.prepare()?;
        let next = self.next();
        remove_folder(&next).and_then(|()| make_folder(&next)).doing("make a folder for the maps")?;
        Ok(next)
    }

    /// After a failed start. What an earlier agent left stays.
    pub fn abandon_next(&self) {
        // The next start, or `detach`, removes whatever is left.
        _ = remove_folder(&self.next());
        _ = fs::remove_dir(self.0.join("links")).and_then(|()| fs::remove_dir(&self.0));
    }

    /// In one step, so that a kill at any moment leaves one whole set.
    pub fn commit_next(&self) -> Result<()> {
        let flags = if self.maps().is_some() { RenameFlags::RENAME_EXCHANGE } else { RenameFlags::empty() };
        renameat2(AT_FDCWD, &self.next(), AT_FDCWD, &self.0.join("current"), flags).doing("replace the pinned maps")?;
        remove_folder(&self.next()).doing("remove the old maps")
    }

    /// An interface's index means something only within its namespace.
    fn link_prefix(ifindex: u32) -> String {
        format!("{}-{ifindex}-", netns())
    }

    pub(super) fn link(&self, ifindex: u32, role: &str) -> PathBuf {
        self.0.join("links").join(Self::link_prefix(ifindex) + role)
    }

    fn has_link(&self, prefix: &str) -> bool {
        let mut links = fs::read_dir(self.0.join("links")).into_iter().flatten().flatten();
        links.any(|link| link.file_name().to_string_lossy().starts_with(prefix))
    }

    pub fn is_attached(&self) -> bool {
        self.has_link("")
    }

    pub fn is_attached_to(&self, ifindex: u32) -> bool {
        self.has_link(&Self::link_prefix(ifindex))
    }

    /// Detaches from that interface.
    pub fn release(&self, ifindex: u32) -> Result<()> {
        let prefix = Self::link_prefix(ifindex);
        self.release_if(|name| name.starts_with(&prefix)).map(drop)
    }

    pub(super) fn release_role(&self, ifindex: u32, role: &str) -> Result<()> {
        let pin = self.link(ifindex, role);
        if pin.exists() { detach(&pin).doing("detach a pinned program") } else { Ok(()) }
    }

    /// Detaches from all other interfaces.
    pub fn release_all_but(&self, kept: impl Iterator<Item = u32>) -> Result<()> {
        let prefixes: Vec<String> = kept.map(Self::link_prefix).collect();
        self.release_if(|name| prefixes.iter().all(|prefix| !name.starts_with(prefix))).map(drop)
    }

    /// Leaves nothing of the instance in the kernel. True if anything was attached.
    pub fn remove(&self) -> Result<bool> {
        let was_attached = self.release_if(|_| true)?;
        remove_folder(&self.0).doing("remove the pinned maps")?;
        Ok(was_attached)
    }

    fn release_if(&self, is_doomed: impl Fn(&str) -> bool) -> Result<bool> {
        const ACTION: &str = "detach a pinned program";
        let entries = match fs::read_dir(self.0.join("links")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            entries => entries.doing(ACTION)?,
        };
        let doomed = entries.flatten().filter(|entry| is_doomed(&entry.file_name().to_string_lossy()));
        let (xdp, tc): (Vec<_>, Vec<_>) = doomed.partition(|entry| entry.file_name().to_string_lossy().contains("xdp"));
        for links in [&xdp, &tc] {
            links.iter().try_for_each(|link| detach(&link.path())).doing(ACTION)?;
            if !links.is_empty() {
                std::thread::sleep(super::HANDOVER_TIME);
            }
        }
        Ok(!xdp.is_empty() || !tc.is_empty())
    }
}

/// Removing a pin alone detaches the program only some time later, and aya has no call for this.
fn detach(pin: &Path) -> io::Result<()> {
    const BPF_OBJ_GET: libc::c_long = 7;
    const BPF_LINK_DETACH: libc::c_long = 34;
    let path = CString::new(pin.as_os_str().as_bytes())?;
    let by_path: [u64; 2] = [path.as_ptr().expose_provenance() as u64, 0];
    // SAFETY: the command reads a pointer to a string and two zero words, and gives a new descriptor.
    let link = unsafe {
        let descriptor =
            Errno::result(libc::syscall(libc::SYS_bpf, BPF_OBJ_GET, &raw const by_path, size_of_val(&by_path)))?;
        OwnedFd::from_raw_fd(descriptor as i32)
    };
    let by_descriptor = link.as_raw_fd();
    // SAFETY: the command reads only that descriptor.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_bpf, BPF_LINK_DETACH, &raw const by_descriptor, size_of_val(&by_descriptor))
    })?;
    fs::remove_file(pin)
}

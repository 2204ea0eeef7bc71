//! How much memory the machine, and the control groups that we are in, allow us. The maps count against both.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{Error, Result};

const CGROUPS: &str = "/sys/fs/cgroup";
/// By default the store grows to at most one part in this many.
const PARTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Allowed {
    total: usize,
    free: usize,
}

/// The files of a control group's limit and use, and the lines of `memory.stat` that count what can be reclaimed.
const VERSIONS: [([&str; 2], [&str; 2]); 2] = [
    (["memory.max", "memory.current"], ["inactive_file ", "active_file "]),
    (["memory.limit_in_bytes", "memory.usage_in_bytes"], ["total_inactive_file ", "total_active_file "]),
];

fn number_after(file: &Path, label: &str) -> Option<usize> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

fn of_machine() -> Option<Allowed> {
    let bytes = |label: &str| Some(number_after(Path::new("/proc/meminfo"), label)? << 10);
    Some(Allowed { total: bytes("MemTotal:")?, free: bytes("MemAvailable:")? })
}

/// Gives nothing if it has no limit.
fn of_group(folder: &Path) -> Option<Allowed> {
    VERSIONS.iter().find_map(|([limit, used], caches)| {
        let total = number_after(&folder.join(limit), "")?;
        let used = number_after(&folder.join(used), "")?;
        let cached: usize = caches.iter().filter_map(|label| number_after(&folder.join("memory.stat"), label)).sum();
        Some(Allowed { total, free: total.saturating_sub(used.saturating_sub(cached)) })
    })
}

/// Our own and those above them, given the text of `/proc/self/cgroup`.
fn groups(root: &Path, memberships: &str) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for line in memberships.lines() {
        if let [_, controller @ ("" | "memory"), path] = line.splitn(3, ':').collect::<Vec<&str>>()[..] {
            let above = Path::new(path.trim_start_matches('/')).ancestors();
            folders.extend(above.map(|group| root.join(controller).join(group)));
        }
    }
    folders
}

fn tightest(limits: impl Iterator<Item = Allowed>) -> Allowed {
    let unlimited = Allowed { total: usize::MAX, free: usize::MAX };
    limits.fold(unlimited, |a, b| Allowed { total: a.total.min(b.total), free: a.free.min(b.free) })
}

fn allowed() -> Allowed {
    let groups = groups(Path::new(CGROUPS), &fs::read_to_string("/proc/self/cgroup").unwrap_or_default());
    tightest(groups.iter().filter_map(|folder| of_group(folder)).chain(of_machine()))
}

/// The most that the store takes unless the policy says otherwise.
pub fn stores_share() -> usize {
    allowed().total / PARTS
}

/// Maps cannot be swapped out, so asking for too much would wake the OOM killer on a router.
pub(super) fn check_room(needed: usize) -> Result<()> {
    let free = allowed().free;
    if needed > free / 10 * 9 {
        return Err(Error::NoMemory(format!("hold a store of {} MiB ({} MiB are free)", needed >> 20, free >> 20)));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_counts_in_either_version() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/b/memory.current", "10\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "900\n"),
            ("a/memory.stat", "anon 1\ninactive_file 200\nactive_file 100\n"),
            ("memory/c/memory.limit_in_bytes", "500\n"),
            ("memory/c/memory.usage_in_bytes", "450\n"),
        ] {
            fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            fs::write(root.path().join(file), text).unwrap();
        }
        let allowed = |memberships| tightest(groups(root.path(), memberships).iter().filter_map(|it| of_group(it)));
        assert_eq!(allowed("0::/a/b\n"), Allowed { total: 1000, free: 400 });
        assert_eq!(allowed("5:cpu:/a\n4:memory:/c\n"), Allowed { total: 500, free: 50 });
    }
}

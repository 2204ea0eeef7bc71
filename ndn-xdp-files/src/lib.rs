//! Reading the files that people give ndn-xdp, each within a limit of size. What they mean is `ndn-xdp-core`'s part.

pub mod credentials;
pub mod trust;

use std::{
    fs::File,
    io::Read,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use ndn_xdp_core::{
    controller::config::Config,
    defence::pollution::detector::Model,
    policy::Policy,
    text::{FileError, decode},
    topology::Topology,
};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn read(path: &Path, limit: ByteSize) -> Result<String, FileError> {
    decode(path, &read_bytes(path, limit)?)
}

pub fn read_bytes(path: &Path, limit: ByteSize) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit.0 + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::new(path, None, format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > limit.0 {
        return Err(FileError::new(path, None, format!("it is larger than the limit of {limit}")));
    }
    Ok(bytes)
}

/// Refuses what could keep an agent waiting for ever, and would give something else at the next reload.
pub fn refuse_stream(path: &Path) -> Result<(), FileError> {
    match path.metadata().map(|about| about.file_type()) {
        Ok(kind) if kind.is_fifo() || kind.is_char_device() => {
            Err(FileError::new(path, None, "it is a pipe or a device; save what it gives in a file, and name that"))
        }
        _ => Ok(()),
    }
}

/// The absolute form of a path that `file` names.
pub fn beside(file: &Path, named: &Path) -> PathBuf {
    let path = file.parent().unwrap_or(file).join(named);
    std::path::absolute(&path).unwrap_or(path)
}

pub fn read_policy(path: &Path) -> Result<Policy, FileError> {
    let mut policy = Policy::parse(path, &read(path, ByteSize::mib(4))?)?;
    // The agent has a working directory of its own.
    policy.files().for_each(|file| *file = beside(path, file));
    Ok(policy)
}

pub fn read_controller_config(path: &Path) -> Result<Config, FileError> {
    let mut config = Config::parse(path, &read(path, ByteSize::mib(1))?)?;
    config.nats.files().for_each(|file| *file = beside(path, file));
    Ok(config)
}

/// `source` is the name of a generated topology, or a file.
pub fn load_topology(source: &str) -> Result<Topology, FileError> {
    Topology::load(source, |path| read(path, ByteSize::mib(16)))
}

pub fn read_model(path: &Path) -> Result<Model, FileError> {
    Model::from_json(&read(path, ByteSize::kib(64))?).map_err(|error| FileError::new(path, None, error))
}

/// The model that a policy names, if any.
pub fn model_of(policy: &Policy) -> Result<Option<Model>, FileError> {
    policy.admission.detector.as_deref().map(read_model).transpose()
}

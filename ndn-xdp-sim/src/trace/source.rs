//! Where a trace comes from.

use std::{fs::File, io, io::Read, path::Path};

use indicatif::ProgressBar;

use super::reading::Reading;

pub struct Source<'a> {
    /// `-` is standard input.
    pub path: &'a Path,
    pub reading: &'a Reading,
    /// Whether keys are read as NDN URIs where they can be. Otherwise each distinct key is a distinct name.
    pub has_uris: bool,
    pub progress: ProgressBar,
}

pub(super) type Input<'a> = Box<dyn Read + 'a>;

pub(super) fn open(source: &Source<'_>) -> io::Result<Input<'static>> {
    source.progress.reset();
    if source.path == Path::new("-") {
        return Ok(Box::new(source.progress.wrap_read(io::stdin())));
    }
    let file = File::open(source.path)?;
    source.progress.set_length(file.metadata()?.len());
    Ok(Box::new(source.progress.wrap_read(file)))
}

//! Routers and the links between them, from a file or generated.

mod attributes;
mod edge_list;
mod generated;
mod gml;
mod graph;
mod graphml;
mod lists;
mod values;

use std::path::Path;

pub use self::{
    generated::is_generated,
    graph::{Link, Topology, Traits},
};
use self::{
    graph::{GENERATED, MAX_ROUTERS, ParseError},
    values::{delay, metric, number},
};
use crate::text::FileError;

impl Topology {
    /// `source` is the name of a generated topology, or else of a file, whose text `read` gives.
    pub fn load(source: &str, read: impl FnOnce(&Path) -> Result<String, FileError>) -> Result<Self, FileError> {
        let path = Path::new(source);
        let topology = if is_generated(source) {
            generated::build(source).map_err(|cause| (None, cause))
        } else {
            let text = read(path)?;
            if text.trim_start().starts_with('<') {
                graphml::parse(&text)
            } else if gml::is_gml(&text) {
                gml::parse(&text)
            } else {
                lists::parse(&text).unwrap_or_else(|| edge_list::parse(&text, source))
            }
        };
        topology.and_then(Self::largest_part).map_err(|(line, cause)| FileError::new(path, line, cause))
    }
}

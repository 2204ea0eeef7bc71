//! A topology from nodes and edges that have attributes, as GraphML and GML give them.

use std::{collections::HashMap, time::Duration};

use super::{Link, Topology, delay, number};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in fibre.
const KM_PER_SECOND: f64 = 200_000.0;
const LABEL: &[&str] = &["label", "name"];
const LATITUDE: &[&str] = &["latitude", "lat"];
const LONGITUDE: &[&str] = &["longitude", "lon"];
const DELAY: &[&str] = &["delay", "latency"];
/// In kilometres, as TopoHub has it.
const DISTANCE: &[&str] = &["dist"];

pub type Attributes = Vec<(String, String)>;

pub struct Element {
    /// Where it starts in the file.
    pub offset: usize,
    pub attributes: Attributes,
}

fn is_among(key: &str, keys: &[&str]) -> bool {
    keys.iter().any(|known| key.eq_ignore_ascii_case(known))
}

pub fn is_used(key: &str) -> bool {
    [LATITUDE, LONGITUDE, DELAY, DISTANCE].iter().any(|keys| is_among(key, keys))
}

impl Element {
    fn get(&self, keys: &[&str]) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| is_among(key, keys)).map(|(_, value)| value.as_str())
    }

    /// In radians. Some generators put a drawing's coordinates under these keys.
    fn angle(&self, keys: &[&str], most: f64) -> Option<f64> {
        self.get(keys)?.trim().parse().ok().filter(|degrees: &f64| degrees.abs() <= most).map(f64::to_radians)
    }

    fn report_others(&self, used: &[&[&str]], topology: &mut Topology) {
        for (key, _) in self.attributes.iter().filter(|(key, _)| !used.iter().any(|keys| is_among(key, keys))) {
            topology.ignore(key);
        }
    }
}

/// The error has an element's offset.
pub fn build(format: &'static str, nodes: &[Element], edges: &[Element]) -> Result<Topology, (usize, String)> {
    let mut topology = Topology::new(format);
    let mut places = HashMap::new();
    for node in nodes {
        let at = |cause: String| (node.offset, cause);
        let id = node.get(&["id"]).ok_or_else(|| at("a node has no `id`".into()))?;
        if topology.indexes.contains_key(id) {
            topology.ignore("repeats of a node's id, which are taken as one router");
        }
        let router = topology.add_router(id).map_err(at)?;
        if let Some(label) = node.get(LABEL).map(str::trim).filter(|label| !label.is_empty()) {
            topology.traits[router.index()].label.get_or_insert_with(|| label.into());
        }
        places.extend(node.angle(LATITUDE, 90.0).zip(node.angle(LONGITUDE, 360.0)).map(|place| (id, place)));
        node.report_others(&[&["id"], LABEL, LATITUDE, LONGITUDE], &mut topology);
    }
    for edge in edges {
        let at = |cause: String| (edge.offset, cause);
        let ends = edge.get(&["source"]).zip(edge.get(&["target"]));
        let (from, to) = ends.ok_or_else(|| at("an edge lacks its `source` or `target`".into()))?;
        let distance = edge.get(DISTANCE).and_then(number).filter(|&km| km <= 1e6);
        let distance = distance.or_else(|| Some(great_circle(*places.get(from)?, *places.get(to)?)));
        let given = edge.get(DELAY).map(delay).transpose().map_err(at)?;
        let delay = given.or(distance.map(|km| Duration::from_secs_f64(km / KM_PER_SECOND)));
        topology.add_link(from, to, Link { delay, ..Link::PLAIN }).map_err(at)?;
        edge.report_others(&[&["id", "source", "target"], DELAY, DISTANCE], &mut topology);
    }
    Ok(topology)
}

/// In kilometres, between two places, each a latitude and a longitude.
fn great_circle(from: (f64, f64), to: (f64, f64)) -> f64 {
    let cosine = from.0.sin() * to.0.sin() + from.0.cos() * to.0.cos() * (from.1 - to.1).cos();
    EARTH_RADIUS_KM * cosine.clamp(-1.0, 1.0).acos()
}

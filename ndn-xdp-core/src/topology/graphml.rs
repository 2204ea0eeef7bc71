//! GraphML, as the Internet Topology Zoo and networkx write it.

use std::{collections::HashMap, fmt::Display, time::Duration};

use roxmltree::{Document, Node};
use xmlparser::{ElementEnd, Token, Tokenizer};

use super::{Link, ParseError, Topology, delay};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in fibre.
const KM_PER_SECOND: f64 = 200_000.0;
const MAX_DEPTH: usize = 100;

pub fn parse(text: &str) -> Result<Topology, ParseError> {
    check_depth(text)?;
    let document = Document::parse(text).map_err(ill_formed)?;
    if !document.root_element().has_tag_name("graphml") {
        return Err((None, "this is XML, but not GraphML".into()));
    }
    let all = |tag: &'static str| document.descendants().filter(move |node| node.has_tag_name(tag));
    let at = |node: Node<'_, '_>, cause: String| (Some(document.text_pos_at(node.range().start).row as usize), cause);
    let keys: HashMap<&str, &str> =
        all("key").filter_map(|key| key.attribute("id").zip(key.attribute("attr.name"))).collect();
    let value = |node: Node<'_, '_>, names: &[&str]| {
        let is_wanted =
            |key: &str| keys.get(key).is_some_and(|key| names.iter().any(|name| key.eq_ignore_ascii_case(name)));
        node.children().find(|data| data.attribute("key").is_some_and(is_wanted))?.text().map(str::to_owned)
    };

    let (mut topology, mut places) = (Topology::default(), HashMap::new());
    for node in all("node") {
        let id = node.attribute("id").ok_or_else(|| at(node, "a node has no `id`".into()))?;
        topology.add_router(id).map_err(|cause| at(node, cause))?;
        let angle = |name: &str| {
            value(node, &[name])?.trim().parse().ok().filter(|degrees: &f64| degrees.is_finite()).map(f64::to_radians)
        };
        places.extend(angle("latitude").zip(angle("longitude")).map(|place| (id, place)));
    }
    for edge in all("edge") {
        let ends = edge.attribute("source").zip(edge.attribute("target"));
        let (from, to) = ends.ok_or_else(|| at(edge, "an edge lacks its `source` or `target`".into()))?;
        let given =
            value(edge, &["delay", "latency"]).map(|text| delay(&text)).transpose().map_err(|cause| at(edge, cause))?;
        let delay = given.or_else(|| Some(travel_time(*places.get(from)?, *places.get(to)?)));
        topology.add_link(from, to, Link { delay, ..Link::PLAIN }).map_err(|cause| at(edge, cause))?;
    }
    Ok(topology)
}

fn ill_formed(error: impl Display) -> ParseError {
    (None, format!("this is not well-formed XML: {error}"))
}

/// `Document::parse` recurses for each level.
fn check_depth(text: &str) -> Result<(), ParseError> {
    let mut depth = 0_usize;
    for token in Tokenizer::from(text) {
        match token.map_err(ill_formed)? {
            Token::ElementEnd { end: ElementEnd::Open, .. } => depth += 1,
            Token::ElementEnd { end: ElementEnd::Close(..), .. } => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err((None, format!("its elements nest deeper than the limit of {MAX_DEPTH}")));
        }
    }
    Ok(())
}

/// Along the great circle between two places, each a latitude and a longitude.
fn travel_time(from: (f64, f64), to: (f64, f64)) -> Duration {
    let cosine = from.0.sin() * to.0.sin() + from.0.cos() * to.0.cos() * (from.1 - to.1).cos();
    Duration::from_secs_f64(EARTH_RADIUS_KM * cosine.clamp(-1.0, 1.0).acos() / KM_PER_SECOND)
}

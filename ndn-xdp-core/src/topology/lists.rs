//! The formats that have sections, with a router or a link on each line: ndnSIM, Mini-NDN and BRITE.

use super::{Link, ParseError, Topology, delay, metric};
use crate::policy::MAX_CAPACITY;

/// The columns of an ndnSIM link that we have no model for, by their place after the two routers.
const NDNSIM_IGNORED: [(usize, &str); 3] = [(0, "bandwidth"), (3, "queue"), (4, "loss")];

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Title,
    NdnsimRouters,
    NdnsimLinks,
    MiniNdnNodes,
    MiniNdnSwitches,
    MiniNdnLinks,
    BriteNodes,
    BriteEdges,
    Other,
}

impl Section {
    fn format(self) -> Option<&'static str> {
        match self {
            Self::NdnsimRouters | Self::NdnsimLinks => Some("ndnSIM"),
            Self::MiniNdnNodes | Self::MiniNdnSwitches | Self::MiniNdnLinks => Some("Mini-NDN"),
            Self::BriteNodes | Self::BriteEdges => Some("BRITE"),
            Self::Title | Self::Other => None,
        }
    }
}

fn heading(line: &str) -> Option<Section> {
    let is_brite = |word: &str| {
        let rest = line.get(..word.len()).filter(|start| start.eq_ignore_ascii_case(word)).map(|_| &line[word.len()..]);
        rest.is_some_and(|rest| rest.trim_start().starts_with('('))
    };
    Some(match line.to_lowercase().as_str() {
        "router" => Section::NdnsimRouters,
        "link" => Section::NdnsimLinks,
        "[nodes]" => Section::MiniNdnNodes,
        "[switches]" => Section::MiniNdnSwitches,
        "[links]" => Section::MiniNdnLinks,
        _ if is_brite("nodes:") => Section::BriteNodes,
        _ if is_brite("edges:") => Section::BriteEdges,
        other if other.starts_with('[') && other.ends_with(']') => Section::Other,
        _ => return None,
    })
}

/// The lines that have more than a comment, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (&str, usize)> + Clone {
    // BRITE's own writer leaves zero bytes in its first lines.
    let lines = text.lines().map(|line| line.split(['#', '\0']).next().unwrap_or_default().trim()).zip(1..);
    lines.filter(|(line, _)| !line.is_empty() && !line.starts_with([';', '%']))
}

/// None if the text has no such sections.
pub fn parse(text: &str) -> Option<Result<Topology, ParseError>> {
    let format = lines(text).find_map(|(line, _)| heading(line)?.format())?;
    let mut topology = Topology::new(format);
    let mut section = Section::Title;
    for (line, number) in lines(text) {
        if let Some(next) = heading(line) {
            section = next;
            if section == Section::Other {
                topology.ignore(line);
            }
        } else if let Err(cause) = add_line(&mut topology, section, line) {
            return Some(Err((Some(number), cause)));
        }
    }
    Some(Ok(topology))
}

fn add_line(topology: &mut Topology, section: Section, line: &str) -> Result<(), String> {
    let words: Vec<&str> = line.split_whitespace().collect();
    match (section, &words[..]) {
        (Section::Title | Section::Other, _) => Ok(()),
        (Section::NdnsimRouters | Section::BriteNodes, _) => topology.add_router(words[0]).map(drop),
        (Section::NdnsimLinks, [from, to, rest @ ..]) => {
            let metric = rest.get(1).map_or(Ok(1.0), |text| metric(text))?;
            let delay = rest.get(2).map(|text| delay(text)).transpose()?;
            for (_, what) in NDNSIM_IGNORED.into_iter().filter(|&(place, _)| place < rest.len()) {
                topology.ignore(what);
            }
            topology.add_link(from, to, Link { metric, delay })
        }
        (Section::NdnsimLinks, _) => Err("expected two routers, then bandwidth, metric and delay".into()),
        (Section::BriteEdges, [_, from, to, _, millis, ..]) => {
            topology.ignore("bandwidth");
            // BRITE writes -1 for the links between autonomous systems.
            let delay = (!millis.starts_with('-')).then(|| delay(millis)).transpose()?;
            topology.add_link(from, to, Link { delay, ..Link::PLAIN })
        }
        (Section::BriteEdges, _) => Err("expected an edge's number, its two nodes, its length and its delay".into()),
        (Section::MiniNdnNodes | Section::MiniNdnSwitches, _) => add_mini_ndn_node(topology, section, line),
        (Section::MiniNdnLinks, _) => {
            let (from, rest) = line.split_once(':').ok_or("expected a link, such as `a:b delay=10ms`")?;
            let delay = option(topology, rest, "delay").map(delay).transpose()?;
            let to = rest.split_whitespace().next().unwrap_or_default();
            topology.add_link(from.trim(), to, Link { delay, ..Link::PLAIN })
        }
    }
}

fn add_mini_ndn_node(topology: &mut Topology, section: Section, line: &str) -> Result<(), String> {
    let (name, options) = line.split_once(':').unwrap_or((line, ""));
    let router = topology.add_router(name.trim())?;
    let given = option(topology, options, "cache");
    let capacity = given.and_then(|text| text.parse().ok()).filter(|&capacity| capacity <= MAX_CAPACITY);
    if given.is_some() && capacity.is_none() {
        topology.ignore(&format!("a `cache` that is no whole number up to {MAX_CAPACITY}"));
    }
    let traits = &mut topology.traits[router.index()];
    traits.is_switch = section == Section::MiniNdnSwitches;
    traits.capacity = if traits.is_switch { Some(0) } else { capacity };
    Ok(())
}

/// The value of `wanted` among words such as `key=value`. The other keys are noted as ignored.
fn option<'a>(topology: &mut Topology, words: &'a str, wanted: &str) -> Option<&'a str> {
    let mut found = None;
    for (key, value) in words.split_whitespace().filter_map(|word| word.split_once('=')) {
        if key.eq_ignore_ascii_case(wanted) {
            found = found.or(Some(value));
        } else {
            topology.ignore(key);
        }
    }
    found
}

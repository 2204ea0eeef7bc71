//! The formats with a router or a link on each line: ndnSIM, Mini-NDN and Rocketfuel.

use super::{Link, ParseError, Topology, delay, metric};

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Title,
    NdnsimRouters,
    NdnsimLinks,
    MiniNdnNodes,
    MiniNdnLinks,
    Other,
    Rocketfuel,
}

fn heading(line: &str) -> Option<Section> {
    Some(match line.to_lowercase().as_str() {
        "router" => Section::NdnsimRouters,
        "link" => Section::NdnsimLinks,
        "[nodes]" | "[switches]" => Section::MiniNdnNodes,
        "[links]" => Section::MiniNdnLinks,
        other if other.starts_with('[') && other.ends_with(']') => Section::Other,
        _ => return None,
    })
}

pub fn parse(text: &str, file_name: &str) -> Result<Topology, ParseError> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).zip(1..);
    let lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with(';'));
    let has_sections = lines.clone().any(|(line, _)| heading(line).is_some());
    let (mut topology, mut section) =
        (Topology::default(), if has_sections { Section::Title } else { Section::Rocketfuel });
    // Rocketfuel's weights and latencies differ only in the file's name.
    let has_latencies = !file_name.rsplit('/').next().unwrap_or_default().to_lowercase().contains("weight");
    for (line, number) in lines {
        match heading(line) {
            Some(next) => section = next,
            None => add_line(&mut topology, section, line, has_latencies).map_err(|cause| (Some(number), cause))?,
        }
    }
    Ok(topology)
}

fn add_line(topology: &mut Topology, section: Section, line: &str, has_latencies: bool) -> Result<(), String> {
    let words: Vec<&str> = line.split_whitespace().collect();
    match (section, &words[..]) {
        (Section::Title | Section::Other, _) => Ok(()),
        (Section::NdnsimRouters, _) => topology.add_router(words[0]).map(drop),
        (Section::NdnsimLinks, [from, to, rest @ ..]) => {
            let (metric, delay) =
                (rest.get(1).map_or(Ok(1.0), |text| metric(text))?, rest.get(2).map(|text| delay(text)));
            topology.add_link(from, to, Link { metric, delay: delay.transpose()? })
        }
        (Section::NdnsimLinks, _) => Err("expected two routers, then bandwidth, metric and delay".into()),
        (Section::MiniNdnNodes, _) => topology.add_router(line.split(':').next().unwrap_or_default().trim()).map(drop),
        (Section::MiniNdnLinks, _) => {
            let (from, rest) = line.split_once(':').ok_or("expected a link, such as `a:b delay=10ms`")?;
            let options = rest.split_whitespace().filter_map(|word| word.split_once('='));
            let delay =
                options.filter(|(key, _)| key.eq_ignore_ascii_case("delay")).map(|(_, text)| delay(text)).next();
            let to = rest.split_whitespace().next().unwrap_or_default();
            topology.add_link(from.trim(), to, Link { delay: delay.transpose()?, ..Link::PLAIN })
        }
        (Section::Rocketfuel, [from, to, value]) => {
            let link = Link { metric: metric(value)?, delay: has_latencies.then(|| delay(value)).transpose()? };
            topology.add_router(from).and(topology.add_router(to))?;
            topology.add_link(from, to, link)
        }
        (Section::Rocketfuel, _) => {
            Err("expected `ROUTER ROUTER VALUE` as in Rocketfuel, a `router` section as in ndnSIM, \
             `[nodes]` as in Mini-NDN, or GraphML"
                .into())
        }
    }
}
